/* A linear-chain conditional random field, as a sum of your own, trained by SAG (Schmidt et al.
 * 2015). Each term is one sequence:  f_i(w) = log Z(x) - score(x, y),  where the score adds a
 * weight for each tag with its word and for each pair of neighbouring tags.
 *
 *   cc crf.c $(pkg-config --cflags --libs sumopt) -lm */
#include <math.h>
#include <stdio.h>
#include <sumopt.h>

enum { TAGS = 3, WORDS = 6, LENGTH = 12, TRAINING = 300, TESTING = 1000 };
enum { DIMENSION = TAGS * (WORDS + TAGS) };

struct sequence {
    int words[LENGTH], tags[LENGTH];
};

/* Where the weights are. */
static int emission(int tag, int word)
{
    return tag * WORDS + word;
}

static int transition(int from, int to)
{
    return TAGS * WORDS + from * TAGS + to;
}

/* ---- The model ---- */

static double add_logs(double a, double b)
{
    return fmax(a, b) + log1p(exp(-fabs(a - b)));
}

/* Logarithms of the summed weight of the paths up to a tag and its word, and of those after it. */
struct lattice {
    double before[LENGTH][TAGS], after[LENGTH][TAGS], log_z;
};

static struct lattice forward_backward(const int *words, const double *w)
{
    struct lattice l;
    for (int t = 0, u = LENGTH - 1; t < LENGTH; t++, u--)
        for (int tag = 0; tag < TAGS; tag++) {
            double before = t ? -HUGE_VAL : 0, after = before;
            for (int other = 0; t && other < TAGS; other++) {
                before = add_logs(before, l.before[t - 1][other] + w[transition(other, tag)]);
                after =
                    add_logs(after, w[transition(tag, other)] + w[emission(other, words[u + 1])] +
                                        l.after[u + 1][other]);
            }
            l.before[t][tag] = before + w[emission(tag, words[t])];
            l.after[u][tag] = after;
        }
    l.log_z = -HUGE_VAL;
    for (int tag = 0; tag < TAGS; tag++)
        l.log_z = add_logs(l.log_z, l.before[LENGTH - 1][tag]);
    return l;
}

static double value(void *context, int64_t i, const double *w)
{
    const struct sequence *s = (const struct sequence *)context + i;
    double score = 0;
    for (int t = 0; t < LENGTH; t++)
        score += w[emission(s->tags[t], s->words[t])] +
                 (t ? w[transition(s->tags[t - 1], s->tags[t])] : 0);
    return forward_backward(s->words, w).log_z - score;
}

/* How often the model expects each weight to be used, minus how often it is. */
static void gradient(void *context, int64_t i, const double *w, double *g)
{
    const struct sequence *s = (const struct sequence *)context + i;
    const struct lattice l = forward_backward(s->words, w);
    memset(g, 0, DIMENSION * sizeof *g);
    for (int t = 0; t < LENGTH; t++)
        for (int tag = 0; tag < TAGS; tag++) {
            const int word = emission(tag, s->words[t]), is_true = tag == s->tags[t];
            const double rest = l.after[t][tag] - l.log_z;
            g[word] += exp(l.before[t][tag] + rest) - is_true;
            for (int from = 0; t && from < TAGS; from++) {
                const int pair = transition(from, tag);
                g[pair] += exp(l.before[t - 1][from] + w[pair] + w[word] + rest) -
                           (is_true && from == s->tags[t - 1]);
            }
        }
}

/* The percentage of the words whose most probable tag is right. */
static double accuracy(const struct sequence *sequences, int count, const double *w)
{
    int right = 0;
    for (const struct sequence *s = sequences; s < sequences + count; s++) {
        const struct lattice l = forward_backward(s->words, w);
        for (int t = 0; t < LENGTH; t++) {
            int best = 0;
            for (int tag = 1; tag < TAGS; tag++)
                if (l.before[t][tag] + l.after[t][tag] > l.before[t][best] + l.after[t][best])
                    best = tag;
            right += best == s->tags[t];
        }
    }
    return 100.0 * right / (count * LENGTH);
}

/* ---- The data: a hidden Markov model, whose tags mostly stay and favour two words each ---- */

static void true_log_probabilities(double *w)
{
    for (int tag = 0; tag < TAGS; tag++) {
        for (int word = 0; word < WORDS; word++)
            w[emission(tag, word)] = log(word / 2 == tag ? 0.3 : 0.1);
        for (int next = 0; next < TAGS; next++)
            w[transition(tag, next)] = log(next == tag ? 0.9 : 0.05);
    }
}

static int draw(const double *log_probabilities, int count, uint64_t *random)
{
    *random = *random * 6364136223846793005U + 1442695040888963407U;
    double left = ldexp((double)(*random >> 11), -53);
    int chosen = 0;
    while (chosen + 1 < count && (left -= exp(log_probabilities[chosen])) > 0)
        chosen++;
    return chosen;
}

static void generate(struct sequence *sequences, int count, const double *truth)
{
    uint64_t random = 1;
    for (int i = 0; i < count; i++)
        for (int t = 0, tag = i % TAGS; t < LENGTH; t++) {
            sequences[i].tags[t] = tag = draw(truth + transition(tag, 0), TAGS, &random);
            sequences[i].words[t] = draw(truth + emission(tag, 0), WORDS, &random);
        }
}

int main(void)
{
    static struct sequence sequences[TRAINING + TESTING];
    double truth[DIMENSION], w[DIMENSION] = {0};
    true_log_probabilities(truth);
    generate(sequences, TRAINING + TESTING, truth);

    sumopt_sum sum = sumopt_default_sum();
    sum.terms = TRAINING;
    sum.dimension = DIMENSION;
    sum.context = sequences;
    sum.value = value;
    sum.gradient = gradient;

    sumopt_options options = sumopt_default_options();
    options.method = SUMOPT_METHOD_SAG;
    options.sampling = SUMOPT_SAMPLING_ADAPTIVE; /* sequences differ in how hard they are */
    options.l2 = 1.0 / TRAINING;

    sumopt_report report = sumopt_default_report();
    sumopt_error error;
    if (sumopt_minimize(&sum, &options, w, &report, &error)) {
        fprintf(stderr, "%s\n", error.message);
        return 1;
    }
    printf("%s after %d epochs: objective %.6f, at most %.1e above the optimum\n",
           sumopt_name(SUMOPT_CHOICE_STATUS, (int)report.status), (int)report.epochs,
           report.objective, report.gap);

    const struct sequence *unseen = sequences + TRAINING;
    printf("%.1f%% of unseen tags are right\n", accuracy(unseen, TESTING, w));
    memset(w + transition(0, 0), 0, sizeof *w * TAGS * TAGS);
    printf("%.1f%% without the transitions\n", accuracy(unseen, TESTING, w));
    printf("%.1f%% with the model that made the data\n", accuracy(unseen, TESTING, truth));
    return 0;
}
