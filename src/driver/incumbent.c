#include "driver/incumbent.h"

/* Near an exact fit, a loss with a kink falls like the residuals and not like their squares. Their
 * rounding errors then leave this fraction of the initial loss, which must still meet the
 * tolerance. */
static const double ROUNDED_FIT = 256 * DBL_EPSILON;

static double negligible_fraction(const struct problem *p, double tol)
{
    return is_user_sum(p) || has_smooth_loss(p) || tol == 0
               ? NEGLIGIBLE_OBJECTIVE
               : clamp(ROUNDED_FIT / tol, NEGLIGIBLE_OBJECTIVE, sqrt(NEGLIGIBLE_OBJECTIVE));
}

static bool meets(double gap, double tol, double size)
{
    return tol > 0 && gap <= tol * size && isfinite(gap);
}

static sumopt_status status_of(double gap, double tol, double size, sumopt_status otherwise)
{
    return meets(gap, tol, size) ? SUMOPT_STATUS_CONVERGED : otherwise;
}

sumopt_status status_of_proof(struct proof proof, double tol, sumopt_status otherwise)
{
    return status_of(proof.gap, tol, fabs(proof.objective), otherwise);
}

sumopt_status status_near_zero(double objective, double initial_loss, double tol,
                               sumopt_status otherwise)
{
    return status_of(objective, tol, NEGLIGIBLE_OBJECTIVE * initial_loss, otherwise);
}

static double size_of(const struct incumbent *best, double objective)
{
    return dmax(best->negligible, fabs(objective));
}

sumopt_status incumbent_status(const struct incumbent *best, sumopt_status otherwise)
{
    const double size = size_of(best, best->proof.objective);
    if (meets(best->estimated_gap, best->tol, size))
        return SUMOPT_STATUS_UNPROVED;
    return status_of(best->proof.gap, best->tol, size, otherwise);
}

double incumbent_target(const struct incumbent *best, double objective)
{
    return best->tol * size_of(best, objective);
}

void incumbent_reset(struct incumbent *best, double tol, double initial_loss)
{
    best->tol = tol;
    best->negligible = is_fully_penalized(best->problem)
                           ? 0
                           : negligible_fraction(best->problem, tol) * initial_loss;
    best->uncopied = NULL;
    best->proof = proof_void(HUGE_VAL);
    best->estimated_gap = best->lowest_objective = HUGE_VAL;
    best->lower_bound = trivial_lower_bound(best->problem);
    best->is_refuted = false;
}

bool incumbent_would_suffice(const struct incumbent *best, double objective, double gap)
{
    return meets(gap, best->tol, size_of(best, objective));
}

/* Keeps a model that has the lowest objective, or that ends the run. */
static bool consider(struct incumbent *best, const double *w, double objective, double gap)
{
    const bool is_enough = incumbent_would_suffice(best, objective, gap);
    if (!isfinite(objective) || !(objective <= best->proof.objective || is_enough))
        return false;
    best->uncopied = is_enough ? w : NULL;
    if (!is_enough && w != best->w)
        parallel_copy(best->workers, best->w, w, problem_size(best->problem));
    return true;
}

void incumbent_note_objective(struct incumbent *best, double objective)
{
    best->lowest_objective = dmin(objective, best->lowest_objective);
}

void incumbent_add_proof(struct incumbent *best, const double *w, struct proof proof)
{
    incumbent_note_objective(best, proof.objective);
    const double rounding = dmax(proof.rounding, best->proof.rounding);
    best->lower_bound = dmax(proof_lower_bound(proof), best->lower_bound);
    if (best->lower_bound > best->lowest_objective + rounding) {
        /* With a built-in loss, it is rounding that has spoilt the bound. */
        best->is_refuted |= is_user_sum(best->problem);
        best->lower_bound = trivial_lower_bound(best->problem);
        best->proof.gap = proof.gap = HUGE_VAL;
    }
    if (best->is_refuted)
        proof.gap = HUGE_VAL;
    if (consider(best, w, proof.objective, proof.gap))
        best->proof = proof;
    if (!best->is_refuted)
        best->proof = proof_tighten(best->proof, best->lower_bound);
}

void incumbent_add_unproved(struct incumbent *best, const double *w, struct estimate estimate)
{
    /* The gap is at least the distance to any lower objective that has been seen. */
    incumbent_note_objective(best, estimate.objective);
    estimate.gap = dmax(estimate.objective - best->lowest_objective, estimate.gap);
    if (!consider(best, w, estimate.objective, estimate.gap))
        return;
    best->proof = proof_void(estimate.objective);
    best->estimated_gap = estimate.gap;
}
