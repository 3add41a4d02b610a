base = static_library('base', 'base/error.c', 'base/memory.c', 'base/number.c', 'base/replace.c',
  include_directories: private)

# Compiled once for each instruction set; see kernels/isa.h.
templates = files(
  'kernels/kernels_tmpl.c',
  'kernels/renumber_tmpl.c',
  'losses/logistic_tmpl.c',
  'losses/hinge_tmpl.c',
  'losses/squared_hinge_tmpl.c',
  'losses/squared_tmpl.c',
  'losses/epsilon_insensitive_tmpl.c',
  'losses/squared_epsilon_insensitive_tmpl.c',
  'losses/multinomial_tmpl.c',
  'losses/crammer_singer_tmpl.c',
  'methods/point_saga_tmpl.c',
  'methods/prox2_saga_tmpl.c',
  'methods/sag_tmpl.c',
  'methods/saga_tmpl.c',
  'methods/sdca_tmpl.c',
  'methods/sgd_tmpl.c',
  'methods/svrg_tmpl.c',
)
levels = {'portable': ['-DLANES=2']}
if get_option('c_args').contains('-fsanitize=fuzzer-no-link')
  # The readers never run these, and instrumenting them takes many minutes.
  levels += {'portable': ['-DLANES=2', '-fno-sanitize=all', '-O0', '-g0']}
endif
level_flags = []
# As -O3 does it, without the unswitching and peeling that double the time to compile.
vectorize = cc.get_supported_arguments('-ftree-loop-vectorize', '-fvect-cost-model=dynamic')
if host_machine.cpu_family() == 'x86_64' and get_option('vectors')
  level_flags = ['-DHAS_VECTOR_LEVELS']
  fused = ['-mfma', '-mbmi2', '-ffp-contract=fast']
  levels += {
    'avx2': ['-DLANES=4', '-mavx2', fused],
    'avx512': ['-DLANES=8', '-mavx512vl', '-mavx512dq', '-mprefer-vector-width=512', fused],
  }
endif

subdir('io')
solver = [static_library('solver', io_sources,
  'api/cross_validate.c',
  'api/grid.c',
  'api/labels.c',
  'api/minimize.c',
  'api/names.c',
  'api/options.c',
  'api/report.c',
  'api/side_by_side.c',
  'api/task.c',
  'api/topology.c',
  'api/train.c',
  'api/weights.c',
  'certificate/certify.c',
  'certificate/dual_point.c',
  'certificate/estimate.c',
  'certificate/gap.c',
  'certificate/projection.c',
  'driver/auto.c',
  'driver/diagnosis.c',
  'driver/incumbent.c',
  'driver/interpolant_proof.c',
  'driver/interpolate.c',
  'driver/knots.c',
  'driver/monitor.c',
  'driver/path.c',
  'driver/solve.c',
  'driver/working_set.c',
  'kernels/dispatch.c',
  'losses/line_search.c',
  'losses/registry.c',
  'losses/user_sum.c',
  'matrix/centre.c',
  'matrix/check.c',
  'matrix/columns.c',
  'matrix/copies.c',
  'matrix/matrix.c',
  'matrix/renumber.c',
  'matrix/rewrite.c',
  'methods/constants.c',
  'methods/registry.c',
  'model/file.c',
  'model/metrics.c',
  'model/model.c',
  'model/predict.c',
  'modes/acf.c',
  'modes/lockfree.c',
  'modes/minibatch.c',
  'modes/mode.c',
  'modes/partition.c',
  'modes/reference.c',
  'modes/round.c',
  'modes/serial.c',
  'modes/synchronous.c',
  'normal/disjoint.c',
  'normal/normal.c',
  'normal/preconditioner.c',
  'normal/woodbury.c',
  'parallel/cholesky.c',
  'parallel/merge.c',
  'parallel/replica.c',
  'parallel/stop.c',
  'parallel/workers.c',
  'penalties/elastic_net.c',
  'penalties/penalty.c',
  'penalties/user.c',
  'problem/gradient.c',
  'problem/gram.c',
  'problem/pass.c',
  'problem/precision.c',
  'problem/problem.c',
  'problem/statistics.c',
  'solvers/context.c',
  'solvers/gradient/gradient.c',
  'solvers/incremental/damping.c',
  'solvers/incremental/incremental.c',
  'solvers/incremental/kappa.c',
  'solvers/incremental/outer.c',
  'solvers/incremental/sampling.c',
  'solvers/incremental/step_size.c',
  'solvers/interior/interior.c',
  'solvers/interior/pieces.c',
  'solvers/newton/cg.c',
  'solvers/newton/cost.c',
  'solvers/newton/direct.c',
  'solvers/newton/hessian.c',
  'solvers/newton/newton.c',
  'solvers/newton/quadratic.c',
  'solvers/registry.c',
  c_args: level_flags, include_directories: private)]
foreach level, flags : levels
  solver += static_library(level, templates, c_args: ['-DISA=' + level, flags, level_flags, vectorize],
    override_options: get_option('optimization') == '3' ? 'optimization=2' : [],
    include_directories: private)
endforeach

compat_sources = files(
  'compat/examples.c',
  'compat/model.c',
  'compat/model_text.c',
  'compat/parameters.c',
  'compat/train.c',
  'compat/validation.c',
)
subdir('cli')
