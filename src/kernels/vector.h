/* The vector type of the instruction set being compiled for. */
#pragma once

#if LANES > 2
#include <immintrin.h>
#elif defined __aarch64__
#include <arm_neon.h>
#endif

#include "base/rows.h"
#include "kernels/isa.h"

typedef double vector __attribute__((vector_size(LANES * sizeof(double))));

typedef float singles __attribute__((vector_size(sizeof(vector))));

ALWAYS_INLINE singles load_singles(const float *from)
{
    singles v;
    memcpy(&v, from, sizeof v);
    return v;
}

ALWAYS_INLINE void store_singles(float *to, singles v)
{
    memcpy(to, &v, sizeof v);
}

ALWAYS_INLINE vector load(const double *from)
{
    vector v;
    memcpy(&v, from, sizeof v);
    return v;
}

ALWAYS_INLINE void store(double *to, vector v)
{
    memcpy(to, &v, sizeof v);
}

/* Compilers make several instructions of a generic conversion. */
ALWAYS_INLINE vector load_floats(const float *from)
{
#if LANES == 8
    return _mm512_cvtps_pd(_mm256_loadu_ps(from));
#elif LANES == 4
    return _mm256_cvtps_pd(_mm_loadu_ps(from));
#elif defined __aarch64__
    return vcvt_f64_f32(vld1_f32(from));
#else
    return (vector){(double)from[0], (double)from[1]};
#endif
}

ALWAYS_INLINE vector load_shorts(const int16_t *from)
{
#if LANES == 8
    return _mm512_cvtepi32_pd(_mm256_cvtepi16_epi32(_mm_loadu_si128((const void *)from)));
#elif LANES == 4
    return _mm256_cvtepi32_pd(_mm_cvtepi16_epi32(_mm_loadl_epi64((const void *)from)));
#elif defined __aarch64__
    uint32_t pair;
    memcpy(&pair, from, sizeof pair);
    const int32x4_t whole = vmovl_s16(vreinterpret_s16_u32(vdup_n_u32(pair)));
    return vcvtq_f64_s64(vmovl_s32(vget_low_s32(whole)));
#else
    return (vector){from[0], from[1]};
#endif
}

ALWAYS_INLINE singles load_shorts_as_singles(const int16_t *from)
{
#if LANES == 8
    return _mm512_cvtepi32_ps(_mm512_cvtepi16_epi32(_mm256_loadu_si256((const void *)from)));
#elif LANES == 4
    return _mm256_cvtepi32_ps(_mm256_cvtepi16_epi32(_mm_loadu_si128((const void *)from)));
#elif defined __aarch64__
    return vcvtq_f32_s32(vmovl_s16(vld1_s16(from)));
#else
    return (singles){from[0], from[1], from[2], from[3]};
#endif
}

/* Truncates, and then subtracts. The results must be in range. */
ALWAYS_INLINE void store_shorts(int16_t *to, vector v, int32_t less)
{
#if LANES == 8
    const __m256i whole = _mm256_sub_epi32(_mm512_cvttpd_epi32(v), _mm256_set1_epi32(less));
    _mm_storeu_si128((void *)to, _mm256_cvtepi32_epi16(whole));
#elif LANES == 4
    const __m128i whole = _mm_sub_epi32(_mm256_cvttpd_epi32(v), _mm_set1_epi32(less));
    _mm_storel_epi64((void *)to, _mm_packs_epi32(whole, whole));
#elif defined __aarch64__
    const int32x2_t whole = vsub_s32(vmovn_s64(vcvtq_s64_f64(v)), vdup_n_s32(less));
    const int16x4_t shorts = vmovn_s32(vcombine_s32(whole, whole));
    memcpy(to, &shorts, LANES * sizeof *to);
#else
    for (int lane = 0; lane < LANES; lane++)
        to[lane] = (int16_t)((int32_t)v[lane] - less);
#endif
}

ALWAYS_INLINE void store_floats(float *to, vector v)
{
#ifdef __aarch64__
    vst1_f32(to, vcvt_f32_f64(v));
#else
    typedef float half __attribute__((vector_size(sizeof v / 2)));
    const half rounded = __builtin_convertvector(v, half);
    memcpy(to, &rounded, sizeof rounded);
#endif
}

/* The first half of the lanes, or the second. */
ALWAYS_INLINE vector widen(singles v, int half)
{
#ifdef __aarch64__
    return half ? vcvt_high_f64_f32(v) : vcvt_f64_f32(vget_low_f32(v));
#else
    float lanes[2 * LANES];
    store_singles(lanes, v);
    return load_floats(lanes + (ptrdiff_t)half * LANES);
#endif
}

ALWAYS_INLINE vector load_values(struct row row, int64_t k)
{
    if (row.layout == SPARSE_CONSTANT)
        return (vector){0} + row_value(row, 0);
    return value_size(row.layout) == 4 ? load_floats((const float *)row.values + k)
                                       : load((const double *)row.values + k);
}

/* The last stored values of a row, fewer than a vector, and then zeros. */
ALWAYS_INLINE vector load_rest(struct row row, int64_t k)
{
    const void *from = (const char *)row.values + k * value_size(row.layout);
    const int64_t count = row.count - k;
#if LANES == 8
    const __mmask8 mask = (__mmask8)((1U << count) - 1);
    return value_size(row.layout) == 4 ? _mm512_cvtps_pd(_mm256_maskz_loadu_ps(mask, from))
                                       : _mm512_maskz_loadu_pd(mask, from);
#elif LANES == 4
    const __m128i mask = _mm_cmpgt_epi32(_mm_set1_epi32((int)count), _mm_setr_epi32(0, 1, 2, 3));
    return value_size(row.layout) == 4 ? _mm256_cvtps_pd(_mm_maskload_ps(from, mask))
                                       : _mm256_maskload_pd(from, _mm256_cvtepi32_epi64(mask));
#else
    return (vector){count ? row_value((struct row){from, .layout = row.layout}, 0) : 0};
#endif
}

ALWAYS_INLINE double add_lanes(vector v)
{
#if LANES == 8
    return _mm512_reduce_add_pd(v);
#elif LANES == 4
    const __m128d half = _mm256_castpd256_pd128(v) + _mm256_extractf128_pd(v, 1);
    return half[0] + half[1];
#else
    return v[0] + v[1];
#endif
}
