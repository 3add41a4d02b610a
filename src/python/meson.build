py = import('python').find_installation(pure: false)
package = py.get_install_dir() / 'sumopt'

# Loaded with ctypes, so it needs none of Python's headers.
if get_option('prebuilt') == ''
  shared_module('sumopt', link_whole: solver + [base, team], dependencies: [libm, threading],
    install: true, install_dir: package)
else
  import('fs').copyfile(get_option('prebuilt'), 'libsumopt.so', install: true, install_dir: package)
endif
install_subdir('sumopt', install_dir: py.get_install_dir(), exclude_directories: '__pycache__',
  exclude_files: 'libsumopt.so')
