custom_target('upstream', input: liblinear['linear-4-243'], output: 'liblinear.so.4',
  command: ['cp', '@INPUT@', '@OUTPUT@'], build_by_default: true,
  install: true, install_dir: get_option('libdir') / 'sumopt/upstream')
