#include "methods/structure.h"

#include "penalties/group_lasso.h"

/* ---- The rest of the prox ---- */

/* One output's weights in a group, after the sweep's prox. */
struct block {
    const struct structure *at;
    struct group_view group;
    double rate; /* the schedule's */
    double *x;   /* by member */
};

/* What is left of the step, once the l2 has had its part. */
static double remaining_step(const struct block *b, int64_t column)
{
    const struct constants *c = &b->at->constants[column];
    return b->rate * c->dense_step * scheduled_shrink(c->shrink, b->rate);
}

static struct member member_of_block(const void *context, int64_t k)
{
    const struct block *b = context;
    const int64_t column = b->group.members[k];
    const double curvature = 1 / remaining_step(b, column);
    return group_member(b->at->state->penalty, b->group, column, curvature * b->x[k], curvature);
}

static void shrink_block(const struct block *b)
{
    const int64_t size = b->group.size;
    if (!b->at->is_uniform) {
        const double norm = group_norm_at_minimum(size, member_of_block, b);
        for (int64_t k = 0; k < size; k++)
            b->x[k] = member_at(member_of_block(b, k), norm);
        return;
    }
    double squares = 0;
    for (int64_t k = 0; k < size; k++)
        squares += square(b->x[k]);
    const double length = sqrt(squares), threshold = remaining_step(b, *b->group.members) *
                                                     b->group.weight * b->at->state->penalty->l1;
    const double factor = length > threshold ? 1 - threshold / length : 0;
    for (int64_t k = 0; k < size; k++)
        b->x[k] *= factor;
}

/* ---- Padded rows ---- */

/* Its entries come group by group. */
static struct row pad(const struct structure *at, struct row row)
{
    const struct padded_row to = at->padded;
    int32_t count = 0;
    for (int64_t k = 0; k < row.count; k++) {
        const int32_t column = (int32_t)row_column(row, k);
        if (!to.positions[column]) {
            const struct group_view group = group_of_column(at->state->penalty, column);
            for (int64_t member = 0; member < max64(1, group.size); member++) {
                to.indices[count] = group.size ? group.members[member] : column;
                to.values[count] = 0;
                to.positions[to.indices[count]] = count + 1;
                count++;
            }
        }
        to.values[to.positions[column] - 1] = row_value(row, k);
    }
    for (int32_t k = 0; k < count; k++)
        to.positions[to.indices[k]] = 0;
    return (struct row){to.values, to.indices, count, SPARSE_F64};
}

/* A group's first column holds its sum, and is marked with the last row that added to it. */
void structure_count_groups(const struct penalty *h, const struct rows *rows, const int32_t *list,
                            int64_t count, const double *rates, int32_t *marks, double *frequencies)
{
    for (int64_t column = 0; column < h->shape.width; column++)
        if (group_of_column(h, column).size)
            frequencies[column] = 0;
    for (int32_t at = 0; at < count; at++) {
        const int64_t number = listed_row(list, at);
        const struct row row = rows_get(rows, number);
        for (int64_t k = 0; k < row.count; k++) {
            const struct group_view group = group_of_column(h, row_column(row, k));
            if (group.size && marks[*group.members] <= at) {
                marks[*group.members] = at + 1;
                frequencies[*group.members] += (rates ? rates[number] : 1) / (double)count;
            }
        }
    }
    for (int64_t column = 0; column < h->shape.width; column++) {
        const struct group_view group = group_of_column(h, column);
        if (group.size)
            frequencies[column] = frequencies[*group.members];
        marks[column] = 0;
    }
}

/* ---- Primal methods ---- */

/* The vector that the method takes the prox of. */
static double *proxed_vector(const struct structure *at)
{
    return at->method->follow_z ? at->state->aux : at->state->w;
}

static void move_to(const struct structure *at, double *x, int64_t j, double value)
{
    if (at->method->follow_z)
        at->method->follow_z(at->state, j, value - x[j]);
    x[j] = value;
}

static void finish_group(const struct structure *at, struct group_view group)
{
    const struct local_state *s = at->state;
    const struct block b = {at, group, at->method->needs_schedule ? s->rate : 1,
                            at->padded.weights};
    double *x = proxed_vector(at);
    for (int64_t start = 0; start < shape_size(s->shape); start += s->shape.width) {
        for (int64_t k = 0; k < group.size; k++)
            b.x[k] = x[(start + group.members[k]) << s->log_stride];
        shrink_block(&b);
        for (int64_t k = 0; k < group.size; k++)
            move_to(at, x, (start + group.members[k]) << s->log_stride, b.x[k]);
    }
}

ALWAYS_INLINE void finish_column(const struct structure *at, int64_t local)
{
    const struct local_state *s = at->state;
    const struct penalty *h = s->penalty;
    if (!h->bounds) {
        const struct group_view group = group_of_column(h, local);
        if (group.size && *group.members == local)
            finish_group(at, group);
        return;
    }
    const struct interval bounds = h->bounds[listed_row(at->columns, local)];
    double *x = proxed_vector(at);
    for (int64_t start = 0; start < shape_size(s->shape); start += s->shape.width) {
        const int64_t j = (start + local) << s->log_stride;
        move_to(at, x, j, clamp(x[j], bounds.low, bounds.high));
    }
}

void structure_finish_columns(const struct structure *at, struct range columns)
{
    for (int64_t column = columns.first; column < columns.end; column++)
        finish_column(at, column);
}

void structure_sweep(const struct structure *at, struct local_state *state,
                     const struct example *examples, int count)
{
    const bool pads = !state->penalty->bounds && !is_dense(examples->row.layout);
    struct example padded[1 + LOOKAHEAD];
    for (const struct example *example = examples; example < examples + count; example++) {
        const struct row row = pads ? pad(at, example->row) : example->row;
        if (pads) {
            padded[0] = *example;
            for (int i = 0; i <= LOOKAHEAD; i++)
                padded[i].row = row;
        }
        at->method->sweep(state, pads ? padded : example, 1, NULL);
        for (int64_t k = 0; k < row.count; k++)
            finish_column(at, row_column(row, k));
    }
}

/* ---- Dual methods ---- */

/* The weight under the elastic net within bounds, before any group's shrinking. */
ALWAYS_INLINE double dual_weight(const struct local_state *s, const struct constants *c, int64_t j,
                                 double shift, struct interval bounds)
{
    const double mean = s->mean[j] + (shift != 0 ? shift * s->aux[j] : 0);
    return elastic_net_prox(-mean, c->threshold, c->shrink, bounds);
}

/* These two return the score of the output at `start`, without the intercept, and the row's norm in
 * the metric of the penalty's conjugate. */
struct score {
    double value, norm;
};

static struct score score_within_bounds(const struct structure *at, struct row row, int64_t start,
                                        double shift)
{
    const struct local_state *s = at->state;
    struct score score = {0};
    for (int64_t k = 0; k < row.count; k++) {
        const int64_t local = row_column(row, k), column = listed_row(at->columns, local);
        const struct constants *c = &at->constants[column];
        const double a = row_value(row, k);
        score.value += a * dual_weight(s, c, start + local, shift, s->penalty->bounds[column]);
        score.norm += a * a * c->shrink;
    }
    return score;
}

static struct score score_by_groups(const struct structure *at, struct row padded, int64_t start,
                                    double shift)
{
    const struct local_state *s = at->state;
    const double *a = padded.values;
    double *w = at->padded.weights;
    struct score score = {0};
    for (int64_t first = 0, end; first < padded.count; first = end) {
        const struct group_view group = group_of_column(s->penalty, padded.indices[first]);
        end = first + max64(1, group.size);
        for (int64_t k = first; k < end; k++) {
            const struct constants *c = &at->constants[padded.indices[k]];
            w[k] = dual_weight(s, c, start + padded.indices[k], shift, s->bounds);
            score.norm += square(a[k]) * c->shrink;
        }
        if (group.size)
            shrink_block(&(struct block){at, group, 1, w + first});
        for (int64_t k = first; k < end; k++)
            score.value += a[k] * w[k];
    }
    return score;
}

double structure_dual_scores(const struct structure *at, struct row row, double shift, double *z)
{
    const struct local_state *s = at->state;
    const bool has_bounds = s->penalty->bounds;
    const int64_t intercept = s->shape.intercept;
    if (!has_bounds)
        row = pad(at, row);
    struct score score = {0};
    for (int64_t k = 0, start = 0; k < s->shape.outputs; k++, start += s->shape.width) {
        score = (has_bounds ? score_within_bounds : score_by_groups)(at, row, start, shift);
        if (intercept >= 0) {
            const struct constants *c = &at->constants[s->penalty->shape.intercept];
            score.value += dual_weight(s, c, start + intercept, shift, UNBOUNDED);
            score.norm += c->shrink;
        }
        z[k] = score.value;
    }
    return score.norm;
}
