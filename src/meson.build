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

solver = [static_library('solver',
  'core/balance.c',
  'core/blend_fit.c',
  'core/blend_proof.c',
  'core/certificate.c',
  'core/design.c',
  'core/geometry.c',
  'core/incremental.c',
  'core/landmarks.c',
  'core/meter.c',
  'core/minimize.c',
  'core/model.c',
  'core/model_file.c',
  'core/names.c',
  'core/options.c',
  'core/path.c',
  'core/rewrite.c',
  'core/selection.c',
  'core/solver.c',
  'core/strategy.c',
  'core/task.c',
  'core/topology.c',
  'core/train.c',
  'core/tuning.c',
  'core/working_set.c',
  'io/input.c',
  'io/libsvm.c',
  'io/libsvm_piece.c',
  'io/reader.c',
  'io/record.c',
  'io/schema.c',
  'io/table.c',
  'io/table_columns.c',
  'io/table_layout.c',
  'io/words.c',
  'kernels/dispatch.c',
  'losses/loss.c',
  'losses/user_sum.c',
  'methods/gradient_descent.c',
  'methods/method.c',
  'methods/newton/cg.c',
  'methods/newton/direct.c',
  'methods/newton/hessian.c',
  'methods/newton/newton.c',
  'methods/newton/quadratic.c',
  'methods/outer.c',
  'modes/crew.c',
  'modes/deal.c',
  'modes/engine.c',
  'modes/lockfree.c',
  'modes/merge.c',
  'modes/minibatch.c',
  'modes/pace.c',
  'modes/pass.c',
  'modes/reference.c',
  'modes/serial.c',
  'modes/shift.c',
  'modes/textbook.c',
  'modes/window.c',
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
cli_sources = files(
  'cli/compare.c',
  'cli/export.c',
  'cli/flags.c',
  'cli/generate.c',
  'cli/inputs.c',
  'cli/liblinear.c',
  'cli/liblinear_model.c',
  'cli/main.c',
  'cli/monitor.c',
  'cli/npy.c',
  'cli/predict.c',
  'cli/scaling.c',
  'cli/selection.c',
  'cli/stream.c',
  'cli/study.c',
  'cli/text.c',
  'cli/topology.c',
  'cli/train.c',
)
