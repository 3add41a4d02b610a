internals = declare_dependency(link_with: solver + [base, team], include_directories: private,
  dependencies: [libm, threading])

criterion = dependency('criterion', required: get_option('tests'))
if criterion.found()
  suites = files(
    'c/allocation.c', 'c/answers.c', 'c/dispatch.c', 'c/certificate.c', 'c/grid.c', 'c/paths.c',
    'c/labels.c', 'c/large_data.c', 'c/least_squares.c', 'c/levels.c', 'c/libsvm.c',
    'c/losses.c', 'c/precision.c', 'c/metric.c', 'c/rounds.c', 'c/quantized.c', 'c/row_space.c', 'c/shotgun.c',
    'c/many_workers.c', 'c/model_files.c', 'c/modes.c', 'c/numbers.c', 'c/objectives.c', 'c/placement.c',
    'c/published.c', 'c/ranks.c', 'c/ranks_reading.c', 'c/raw_data.c',
    'c/crf.c',
    'c/dense.c',
    'c/newton.c',
    'c/exact_fits.c', 'c/textbook.c',
    'c/selection.c', 'c/structure.c', 'c/table_passes.c', 'c/tables.c',
    'c/theory.c', 'c/user_sum.c',
    'c/arrow.c', 'c/folds.c', 'c/regress.c', 'c/own_loss.c', 'c/sparse_terms.c', 'c/vectors.c')
  is_emulated = meson.is_cross_build()
  test('criterion',
    executable('criterion', suites, 'c/oracle.c', 'c/support.c', 'c/threads_as_ranks.c',
      is_emulated ? 'machines/emulated_exec.c' : [],
      c_args: [
        is_emulated ? '-DIS_EMULATED' : [],
        '-DFIXTURE_FOLDER="@0@"'.format(meson.current_source_dir() / 'fixtures'),
        '-DSCRATCH_FOLDER="@0@"'.format(meson.current_build_dir()),
        '-Wno-conversion', '-Wno-cast-qual'],  # Criterion's macros
      link_args: '-Wl,--wrap=calloc,--wrap=realloc,--wrap=aligned_alloc,--wrap=free,--wrap=mmap64,--wrap=munmap',
      override_options: 'optimization=1', build_by_default: false,
      dependencies: [internals, criterion]),
    timeout: 600, verbose: true)
endif

executable('races', 'races.c', compat_sources, c_args: '-DLINEAR_ABI=250', dependencies: internals,
  build_by_default: false)

# `./run numa` runs this in virtual machines.
executable('placement', 'machines/placement.c', dependencies: internals, build_by_default: false,
  link_args: '-Wl,--wrap=mode_run_epoch,--wrap=round_sweep')

# `./run compare` builds this against two libraries; here it is for the linter.
executable('fingerprint', '../bench/fingerprint.c', link_with: libsumopt, dependencies: libm,
  include_directories: private, build_by_default: false)

# The tests in python/ build these against an installed copy; here they are for the linter.
foreach example : ['from_file', 'own_sum', 'train']
  executable(example, 'examples' / example + '.c', link_with: libsumopt, dependencies: libm,
    include_directories: public, build_by_default: false)
endforeach

fuzzers = {'data': files('../src/cli/npy.c', '../src/cli/stream.c'), 'model': compat_sources}
foreach name, sources : has_program ? fuzzers : {}
  executable('fuzz-' + name, 'fuzz' / name + '.c', sources, c_args: '-DLINEAR_ABI=250',
    link_args: '-fsanitize=fuzzer', dependencies: [internals, compression],
    build_by_default: false)
endforeach

# Only a cross build needs this; here it is for the linter.
static_library('emulated', 'machines/emulated_exec.c', build_by_default: false)

# The benchmarks compile these by themselves; here they are for the linter.
static_library('bench', '../bench/asaga.c', '../bench/blocks.c', '../bench/terms.c',
  dependencies: threading, build_by_default: false)
