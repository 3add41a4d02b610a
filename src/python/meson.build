py = import('python').find_installation(pure: false)

# Loaded with ctypes, so it needs none of Python's headers.
shared_module('sumopt', link_whole: solver + [base, team], dependencies: [libm, threading],
  install: true, install_dir: py.get_install_dir() / 'sumopt')
py.install_sources('sumopt/__init__.py', 'sumopt/_estimators.py', 'sumopt/_library.py',
  'sumopt/_side_by_side.py', 'sumopt/_solve.py', 'sumopt/py.typed', subdir: 'sumopt')
