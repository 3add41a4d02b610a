/* Several releases share one layout of the structs, and so differ only in this file. */
#include "compat/linear.h"

int liblinear_version = LINEAR_VERSION;
