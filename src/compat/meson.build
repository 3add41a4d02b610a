# Self-contained, and in a folder of their own: nothing finds them unless it is pointed there.
liblinear = []
foreach soversion, abi : {'4': '230', '6': '250'}
  liblinear += shared_library('linear-' + abi, compat_sources, c_args: '-DLINEAR_ABI=' + abi,
    include_directories: private, link_with: [base, team], dependencies: sumopt_static,
    link_args: ['-Wl,--exclude-libs,ALL', '-Wl,-soname,liblinear.so.' + soversion])
  liblinear += custom_target(input: liblinear[-1], output: 'liblinear.so.' + soversion,
    command: ['cp', '@INPUT@', '@OUTPUT@'], build_by_default: true,
    install: true, install_dir: get_option('libdir') / 'sumopt')
endforeach
