/* Files named *_tmpl.c are compiled once per instruction set. For those, meson defines ISA, the
 * suffix of that level's symbols, and LANES, its doubles per vector. */
#pragma once

#include "sumopt.h"

#define PASTE(name, suffix) name##_##suffix
#define SUFFIXED(name, suffix) PASTE(name, suffix)
#define ISA_NAME(name) SUFFIXED(name, ISA)

enum { ISA_COUNT = SUMOPT_ISA_AVX512 + 1 };

/* PER_ISA initializes an array indexed by sumopt_isa. */
/* clang-format off */
#ifdef HAS_VECTOR_LEVELS
#define DECLARE_PER_ISA(type, name) extern type name##_portable, name##_avx2, name##_avx512
#define PER_ISA(name) {NULL, &name##_portable, &name##_avx2, &name##_avx512}
#else
#define DECLARE_PER_ISA(type, name) extern type name##_portable
#define PER_ISA(name) {NULL, &name##_portable}
#endif
/* clang-format on */

/* The best level of this CPU that is not above `limit`. */
sumopt_isa isa_choose(sumopt_isa limit);
