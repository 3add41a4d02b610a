# Self-contained, and in a folder of their own: nothing finds them unless it is pointed there.
layouts = {}
foreach abi : ['230', '240', '250']
  layouts += {abi: static_library('layout-' + abi, compat_sources, c_args: '-DLINEAR_ABI=' + abi,
    include_directories: private)}
endforeach

# Each is a soname, a layout and a version. Debian gives 2.30 the number 4, as upstream does 2.43.
liblinear = {}
foreach release : [['3', '230', '230'], ['4', '230', '230'], ['4', '240', '243'], ['5', '240', '247'],
    ['6', '250', '250']]
  name = 'linear-@0@-@1@'.format(release[0], release[2])
  liblinear += {name: shared_library(name, 'version.c',
    c_args: ['-DLINEAR_ABI=' + release[1], '-DLINEAR_VERSION=' + release[2]],
    objects: layouts[release[1]].extract_all_objects(recursive: false),
    include_directories: private, link_with: [base, team], dependencies: sumopt_static,
    link_args: ['-Wl,--exclude-libs,ALL', '-Wl,-soname,liblinear.so.' + release[0]])}
  if release[2] != '243'
    custom_target(input: liblinear[name], output: 'liblinear.so.' + release[0],
      command: ['cp', '@INPUT@', '@OUTPUT@'], build_by_default: true,
      install: true, install_dir: get_option('libdir') / 'sumopt')
  endif
endforeach
subdir('upstream')
