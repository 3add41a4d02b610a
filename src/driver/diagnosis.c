#include "driver/diagnosis.h"

#include "parallel/ranks.h"

/* Several roundings add up in a score, and a proof needs them all well below the tolerance. */
static const double ROUNDING_MARGIN = 100;

bool is_separable(const struct incumbent *best)
{
    const struct problem *p = best->problem;
    if (!free_features(p) || best->proof.objective > best->negligible)
        return free_features(p) && best->proof.separates;
    bool has_no_limit = false; /* of an exact fit */
    for (int64_t at = 0; at < p->n && !has_no_limit; at++)
        has_no_limit = is_fitted_at_infinity(p, listed_row(p->active, at));
    return ranks_any(best->workers, has_no_limit);
}

bool is_inconsistent(const struct incumbent *best, sumopt_status status)
{
    if (problem_has_proof(best->problem))
        return status != SUMOPT_STATUS_CONVERGED &&
               best->lower_bound > dmax(best->tol, DBL_EPSILON) * best->negligible;
    return status == SUMOPT_STATUS_STALLED && best->proof.objective > best->negligible;
}

int64_t find_stall_column(const struct incumbent *best, const double *w)
{
    const struct problem *p = best->problem;
    if (is_user_sum(p) || !statistics_find_mean_squares(best->workers, p))
        return 0;
    const double objective = best->proof.objective;
    double largest = incumbent_target(best, objective) /
                     (ROUNDING_MARGIN * DBL_EPSILON * gradient_bound(p, objective));
    int64_t found = 0;
    EACH_COORDINATE (p, ((struct range){0, p->rows->columns}), j, column) {
        const double part = fabs(w[j]) * sqrt(p->statistics->mean_squares[column]);
        found = part > largest ? 1 + column : found;
        largest = dmax(largest, part);
    }
    return found;
}
