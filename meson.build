project('sumopt', 'c',
  version: '1.0.0',
  license: 'MIT',
  meson_version: '>= 1.0',
  default_options: ['c_std=c11', 'buildtype=release', 'warning_level=2'])

if get_option('prebuilt') != ''
  subdir('src/python')
  subdir_done()
endif

cc = meson.get_compiler('c')
add_project_arguments(
  '-D_GNU_SOURCE',
  '-DSUMOPT_VERSION="@0@"'.format(meson.project_version()),
  '-fvisibility=hidden',
  # These keep IEEE results: libm need not set errno, and nothing traps.
  '-fno-math-errno', '-fno-trapping-math',
  '-fopenmp-simd',
  cc.get_supported_arguments(
    '-Wshadow', '-Wconversion', '-Wdouble-promotion', '-Wformat=2', '-Wcast-qual', '-Wvla',
    '-Wstrict-prototypes', '-Wmissing-prototypes', '-Wundef', '-Wwrite-strings',
    # Callbacks share signatures, C zeroes the fields left out, and messages may be cut short.
    '-Wno-unused-parameter', '-Wno-missing-field-initializers', '-Wno-format-truncation',
    '-Wno-pass-failed'),
  language: 'c')

if get_option('b_sanitize') != 'none'
  add_project_arguments('-DIS_SANITIZED', language: 'c')
endif

public = include_directories('include')
private = [public, include_directories('src', 'numa')]
libm = cc.find_library('m')
utf8proc = dependency('libutf8proc', include_type: 'system')
xxhash = dependency('libxxhash', include_type: 'system').partial_dependency(compile_args: true)
add_project_dependencies(utf8proc, xxhash, language: 'c')
threading = [dependency('openmp'), dependency('hwloc', version: '>= 2.1'), dependency('threads'),
  cc.find_library('dl', required: false)]

subdir('numa')
subdir('src')

if get_option('python')
  subdir('src/python')
  subdir_done()
endif

# ---- The libraries: the same objects, with a team of many or of one ----

pkgconfig = import('pkgconfig')
install_headers('include/sumopt.h', 'include/sumopt_crf.h', 'include/sumopt_regress.h')
flavours = {'sumopt': [team, threading]}
if get_option('compat')
  flavours += {'sumopt-serial': [single_team, dependency('threads')]}
endif

foreach name, flavour : flavours
  parts = solver + [base, flavour[0]]
  shared = shared_library(name, link_whole: parts, dependencies: [libm, flavour[1]],
    include_directories: public, version: meson.project_version(), install: true)

  # Linked into one object first, so that the archive too exposes only sumopt_*.
  merged = custom_target(input: parts, output: name + '-merged.o',
    command: [cc.cmd_array(), '-r', '-nostdlib', '-o', '@OUTPUT@', '-Wl,--whole-archive', '@INPUT@'])
  sealed = custom_target(input: merged, output: name + '.o',
    command: [find_program('objcopy'), '--localize-hidden', '@INPUT@', '@OUTPUT@'])
  archive = static_library(name, sealed, install: true)

  pkgconfig.generate(shared, name: name, version: meson.project_version(),
    description: 'Incremental solvers for finite sums',
    libraries_private: ['-lm', '-pthread', '-lutf8proc'] + (name == 'sumopt' ? ['-fopenmp', '-lhwloc', '-ldl'] : []))
  meson.override_dependency(name, declare_dependency(link_with: shared, include_directories: public))
  set_variable('lib' + name.underscorify(), shared)
  if name == 'sumopt'
    sumopt_static = declare_dependency(link_with: archive, dependencies: [libm, utf8proc, threading])
  endif
endforeach

if get_option('compat')
  subdir('src/compat')
endif

# ---- The program ----

wants_program = get_option('program')
compression = [
  dependency('zlib', required: wants_program),
  dependency('liblzma', required: wants_program),
  dependency('libzstd', required: wants_program),
  cc.find_library('bz2', has_headers: 'bzlib.h', required: wants_program),
]
has_program = true
foreach library : compression
  has_program = has_program and library.found()
endforeach
if has_program
  program = executable('sumopt', cli_sources, compat_sources, c_args: '-DLINEAR_ABI=250',
    include_directories: private, link_with: [base, team], dependencies: [sumopt_static, compression],
    install: true)
  install_man('docs/sumopt.1')
endif

# The same objects, around another main().
mpi = dependency('mpi', language: 'c', include_type: 'system',
  required: get_option('mpi').require(has_program))
if mpi.found()
  commands = []
  foreach source : cli_sources + compat_sources
    commands += import('fs').name(source) == 'main.c' ? [] : [source]
  endforeach
  executable('sumopt-mpi', 'src/mpi/main.c',
    objects: program.extract_objects(commands), include_directories: private,
    link_with: [base, team], dependencies: [sumopt_static, compression, mpi], install: true)
endif

if not meson.is_subproject()
  subdir('tests')
endif
