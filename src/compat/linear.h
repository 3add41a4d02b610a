/* The binary interface of LIBLINEAR, in the layout that LINEAR_ABI names: 230, 240 (up to 2.47) or
 * 250 (from 2.48). The names and the order of the fields are fixed by the programs that link it. */
#pragma once

#include <stdbool.h>

#define LINEAR_API __attribute__((visibility("default")))

struct feature_node {
    int index; /* from 1; -1 ends a row */
    double value;
};

struct problem {
    int l, n; /* rows, and columns with the bias column */
    double *y;
    struct feature_node **x;
    double bias; /* negative: none */
};

struct parameter {
    int solver_type;
    double eps, C;
    int nr_weight;
    int *weight_label;
    double *weight;
    double p;
#if LINEAR_ABI >= 240
    double nu;
#endif
    double *init_sol;
#if LINEAR_ABI >= 240
    int regularize_bias;
#endif
#if LINEAR_ABI >= 250
    bool w_recalc;
#endif
};

struct model {
    struct parameter param;
    int nr_class, nr_feature;
    double *w; /* feature by feature */
    int *label;
    double bias;
#if LINEAR_ABI >= 240
    double rho;
#endif
};

LINEAR_API extern int liblinear_version;

LINEAR_API struct model *train(const struct problem *problem, const struct parameter *parameter);
LINEAR_API void cross_validation(const struct problem *problem, const struct parameter *parameter,
                                 int folds, double *predictions);
LINEAR_API void find_parameters(const struct problem *problem, const struct parameter *parameter,
                                int folds, double start_c, double start_p, double *best_c,
                                double *best_p, double *best_score);
LINEAR_API const char *check_parameter(const struct problem *problem,
                                       const struct parameter *parameter);
LINEAR_API void destroy_param(struct parameter *parameter);
LINEAR_API void set_print_string_function(void (*print)(const char *));

LINEAR_API double predict_values(const struct model *model, const struct feature_node *x,
                                 double *scores);
LINEAR_API double predict(const struct model *model, const struct feature_node *x);
LINEAR_API double predict_probability(const struct model *model, const struct feature_node *x,
                                      double *probabilities);

LINEAR_API int save_model(const char *path, const struct model *model);
LINEAR_API struct model *load_model(const char *path);
LINEAR_API void free_model_content(struct model *model);
LINEAR_API void free_and_destroy_model(struct model **model);

LINEAR_API int get_nr_feature(const struct model *model);
LINEAR_API int get_nr_class(const struct model *model);
LINEAR_API void get_labels(const struct model *model, int *labels);
LINEAR_API double get_decfun_coef(const struct model *model, int feature, int class_index);
LINEAR_API double get_decfun_bias(const struct model *model, int class_index);
LINEAR_API int check_probability_model(const struct model *model);
LINEAR_API int check_regression_model(const struct model *model);
#if LINEAR_ABI >= 240
LINEAR_API double get_decfun_rho(const struct model *model);
LINEAR_API int check_oneclass_model(const struct model *model);
#endif
