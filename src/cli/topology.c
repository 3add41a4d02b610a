/* sumopt topology */
#include "cli/cli.h"

static const char *pin_name(sumopt_pin pin)
{
    return sumopt_name(SUMOPT_CHOICE_PIN, (int)pin);
}

static void print_json(const sumopt_topology *t, const sumopt_seat *seats)
{
    printf("{\"packages\": %d, \"nodes\": %d, \"cores\": %d, \"cpus\": %d, \"quota\": %d, \"isa\": "
           "\"%s\",\n"
           " \"simulated\": %s, \"default_threads\": %d, \"threads\": %d,\n"
           " \"planned\": \"%s\", \"obtained\": \"%s\", \"memory_bound\": %s, \"workers\": [\n",
           t->packages, t->nodes, t->cores, t->cpus, t->quota,
           sumopt_name(SUMOPT_CHOICE_ISA, (int)t->isa), t->simulated ? "true" : "false",
           t->default_threads, t->threads, pin_name(t->planned), pin_name(t->obtained),
           t->memory_bound ? "true" : "false");
    for (int worker = 0; worker < t->threads; worker++)
        printf("  {\"node\": %d, \"cpu\": %d, \"bound\": \"%s\"}%s\n", seats[worker].node,
               seats[worker].cpu, seats[worker].bound, worker + 1 < t->threads ? "," : "]}");
}

static void print_place(int number)
{
    if (number < 0)
        printf("%6s", "any");
    else
        printf("%6d", number);
}

static void print_table(const sumopt_topology *t, const sumopt_seat *seats)
{
    printf("Available: %d package(s), %d NUMA node(s), %d core(s), %d hardware thread(s); %s%s\n",
           t->packages, t->nodes, t->cores, t->cpus, sumopt_name(SUMOPT_CHOICE_ISA, (int)t->isa),
           t->simulated ? "; simulated by hwloc" : "");
    if (t->quota)
        printf("Quota:     %d CPU(s), by cgroups\n", t->quota);
    printf("Team:      %d worker(s); the default is %d\n", t->threads, t->default_threads);
    printf("Pinning:   planned %s, obtained %s\n", pin_name(t->planned), pin_name(t->obtained));
    printf("Memory:    %s\n\nworker  node   cpu  really runs on\n",
           t->memory_bound ? "bound to the workers' nodes"
           : t->nodes > 1  ? "not bound; placed by first touch"
                           : "one node");
    for (int worker = 0; worker < t->threads; worker++) {
        printf("%6d", worker);
        print_place(seats[worker].node);
        print_place(seats[worker].cpu);
        printf("  %s\n", *seats[worker].bound ? seats[worker].bound : "-");
    }
}

sumopt_code run_topology(struct settings *settings, enum exit_status *status, sumopt_error *error)
{
    static sumopt_seat seats[SUMOPT_MAX_THREADS];
    sumopt_topology topology = {.size = sizeof topology};
    TRY(sumopt_describe_topology(settings->options.threads, settings->options.pin, &topology, seats,
                                 COUNT_OF(seats), error));
    (settings->json ? print_json : print_table)(&topology, seats);
    return SUMOPT_OK;
}
