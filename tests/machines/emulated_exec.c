/* Criterion starts each test by executing the program again, which the host's kernel cannot do with
 * a foreign one. This takes the place of the C library's call, and puts the emulator in front. */
#include <stdlib.h>
#include <unistd.h>

__attribute__((visibility("default"))) int execve(const char *path, char *const arguments[],
                                                  char *const environment[])
{
    const char *words[64] = {"qemu-aarch64", "-L", getenv("QEMU_LD_PREFIX"), path};
    for (int i = 1; arguments[i] && i + 4 < 64; i++)
        words[i + 3] = arguments[i];
    return execvpe(words[0], (char *const *)(void *)words, environment);
}
