team = static_library('team', 'dispatch.c', 'forks.c', 'host.c', 'machine.c', 'plan.c', 'quota.c',
  'stacks.c', 'stopwatch.c', 'team.c', include_directories: public, dependencies: threading)
single_team = static_library('single', 'forks.c', 'quota.c', 'single.c', include_directories: public,
  dependencies: dependency('threads'))
