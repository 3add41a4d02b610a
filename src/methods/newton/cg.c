/* The Newton direction by preconditioned conjugate gradients, one pass over the data per iteration.
 * Under L1 or bounds it moves only the coordinates that are nonzero or want to be. */
#include "methods/newton/newton.h"

enum { MAX_ITERATIONS = 400 };

static void bend_scores(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->terms.problem->outputs;
    EACH_ROW (b, i)
        newton_bend(context, b->rows[i], b->z + i * outputs, b->g + i * outputs);
    block_weigh(b, b->g);
}

static void bend_units(const void *context, const struct pass_block *b)
{
    const int64_t outputs = b->terms.problem->outputs;
    double *unit = b->terms.scratch;
    zero_doubles(unit, outputs);
    EACH_ROW (b, i)
        for (int64_t k = 0; k < outputs; k++) {
            unit[k] = 1;
            newton_bend(context, b->rows[i], unit, b->g);
            unit[k] = 0;
            b->c[i * outputs + k] = b->weights[i] * b->g[k];
        }
}

/* The steepest way down from w along one coordinate; 0 at a kink that holds it. */
static double downhill(const struct newton *n, int64_t j, int64_t column)
{
    const struct problem *p = n->solver->problem;
    const double w = n->solver->w[j], slope = n->gradient[j] + problem_l2(p, column) * w;
    return w == 0 ? problem_shrunk(p, column, -slope) : -slope - copysign(problem_l1(p, column), w);
}

struct vectors {
    const struct newton *newton;
    double *residual, *search, *image;
    double *inverse; /* of the preconditioner; 0 for a coordinate that stays */
    double alpha, beta;
};

#define EACH_IN_COLUMNS(p, columns)                                                                \
    for (int64_t start = 0; start < problem_size(p); start += (p)->width)                          \
        for (int64_t column = (columns).first, j = start + column; column < (columns).end;         \
             column++, j++)

/* Mostly the ridge: the full diagonal would split the cluster of eigenvalues that sits there. */
static void begin(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    const struct newton *n = v->newton;
    const struct problem *p = n->solver->problem;
    EACH_IN_COLUMNS (p, columns) {
        const double pull = downhill(n, j, column);
        const bool stays = pull == 0 && n->solver->w[j] == 0 && has_kink_at_zero(p, column);
        v->inverse[j] = stays ? 0 : 1 / (n->ridge[column] + 0.05 * v->inverse[j]);
        v->residual[j] = pull;
        v->search[j] = v->inverse[j] * pull;
        n->direction[j] = 0;
        totals[0] += pull * v->search[j];
    }
}

static void add_ridge(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_IN_COLUMNS (v->newton->solver->problem, columns) {
        v->image[j] += v->newton->ridge[column] * v->search[j];
        totals[0] += v->image[j] * v->search[j];
    }
}

static void step(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_IN_COLUMNS (v->newton->solver->problem, columns) {
        v->newton->direction[j] += v->alpha * v->search[j];
        v->residual[j] -= v->alpha * v->image[j];
        totals[0] += v->inverse[j] * square(v->residual[j]);
    }
}

static void turn(const void *context, struct range columns, double *totals)
{
    const struct vectors *v = context;
    EACH_IN_COLUMNS (v->newton->solver->problem, columns)
        v->search[j] = v->inverse[j] * v->residual[j] + v->beta * v->search[j];
}

/* A coordinate may leave its kink only on the side that is downhill. */
static void keep_orthant(const void *context, struct range columns, double *totals)
{
    const struct newton *n = ((const struct vectors *)context)->newton;
    const struct problem *p = n->solver->problem;
    EACH_IN_COLUMNS (p, columns)
        if (n->solver->w[j] == 0 && has_kink_at_zero(p, column) &&
            n->direction[j] * downhill(n, j, column) < 0)
            n->direction[j] = 0;
}

static double run(const struct vectors *v, crew_body *body)
{
    const struct solver *s = v->newton->solver;
    crew_for_heavy(s->crew, s->problem->width, (double)s->problem->outputs, body, v);
    return crew_total(s->crew, 0);
}

bool newton_cg(struct newton *n)
{
    struct solver *s = n->solver;
    const int64_t size = problem_size(s->problem);
    if (!n->workspace && !(n->workspace = crew_doubles(s->crew, &s->workspace_pool, 4 * size)))
        return false;
    double *memory = n->workspace;
    struct vectors v = {n, memory, memory + size, memory + 2 * size, .inverse = memory + 3 * size};
    pass_run(s->crew, &n->problem,
             &(struct pass){
                 .sum = v.inverse, .sum_form = ENTRY_SQUARE, .visit = bend_units, .context = n});

    double residual = run(&v, begin), gained = 0;
    for (int iteration = 1; iteration <= MAX_ITERATIONS && residual > 0; iteration++) {
        pass_run(s->crew, &n->problem,
                 &(struct pass){.w = v.search, .sum = v.image, .visit = bend_scores, .context = n});
        s->ledger->epochs++;
        v.alpha = residual / run(&v, add_ridge);
        if (!(v.alpha > 0 && isfinite(v.alpha)))
            break;
        const double gain = v.alpha * residual / 2, next = run(&v, step);
        /* Nash's rule: stop when an iteration gains far less than the average one did. */
        gained += gain;
        if (iteration * gain < 0.1 * gained || solver_epochs_allowed(s) < 2 ||
            crew_should_halt(s->crew, 0))
            break;
        v.beta = next / residual;
        residual = next;
        run(&v, turn);
    }
    run(&v, keep_orthant);
    return true;
}
