team = static_library('team', 'barrier.c', 'host.c', 'machine.c', 'plan.c', 'quota.c', 'team.c',
  include_directories: public, dependencies: threading)
single_team = static_library('single', 'quota.c', 'single.c', include_directories: public)
