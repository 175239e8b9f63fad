// Vectors as wide as the CPU's registers. All code that depends on the instruction set is here.
#pragma once

#include "kernel.h"

#if defined(__AVX512BW__)
#define VECTOR_BYTES 64
#define X86(name) _mm512_##name
#define PAIRS(i) FOUR_PAIRS(i), FOUR_PAIRS(i + 4)
#elif defined(__AVX2__)
#define VECTOR_BYTES 32
#define X86(name) _mm256_##name
#define PAIRS(i) FOUR_PAIRS(i)
#else
#define VECTOR_BYTES 16
#define PAIRS(i) TWO_PAIRS(i)
#endif

// a[first], b[first], a[first + 1], b[first + 1], ...
#define TWO_PAIRS(i) i, i + LANES, i + 1, i + 1 + LANES
#define FOUR_PAIRS(i) TWO_PAIRS(i), TWO_PAIRS(i + 2)
#ifdef __clang__
#define INTERLEAVE(a, b, first) __builtin_shufflevector(a, b, PAIRS(first))
#else
#define INTERLEAVE(a, b, first) __builtin_shuffle(a, b, (Mask){PAIRS(first)})
#endif

#if defined(X86)
#include <immintrin.h>
#elif defined(__aarch64__)
#include <arm_neon.h>
#endif

enum { LANES = VECTOR_BYTES / sizeof(float) };
typedef float Vector __attribute__((vector_size(VECTOR_BYTES)));
typedef float Unaligned __attribute__((vector_size(VECTOR_BYTES), aligned(1), may_alias));
typedef int32_t Mask __attribute__((vector_size(VECTOR_BYTES)));  // What a comparison gives: -1 where it holds.
typedef uint16_t Shorts __attribute__((vector_size(VECTOR_BYTES)));

#define ZERO ((Vector){0})
#define ONE (ZERO + 1)

INLINE Vector spread(float value) { return value - ZERO; }
INLINE Vector where(Mask mask, Vector yes, Vector no) { return (Vector)((mask & (Mask)yes) | (~mask & (Mask)no)); }
INLINE Vector maximum(Vector a, Vector b) { return where(a > b, a, b); }

INLINE Vector round_down(Vector x) {
#pragma omp simd
    for (int i = 0; i < LANES; i++) x[i] = __builtin_floorf(x[i]);
    return x;
}

// These three touch only the `remaining` values of a row, if those are fewer than a vector.
INLINE Vector load(const float *from, Size remaining) {
    if (remaining >= LANES) return *(const Unaligned *)from;
    Vector part = ZERO;
    memcpy(&part, from, remaining * sizeof(float));
    return part;
}

INLINE void store(float *to, Vector x, Size remaining) {
    if (remaining >= LANES) *(Unaligned *)to = x;
    else memcpy(to, (Vector[]){x}, remaining * sizeof(float));
}

INLINE void store_bytes(int8_t *to, Vector x, Size remaining) {
    typedef int8_t Narrow __attribute__((vector_size(LANES)));
    Mask whole = __builtin_convertvector(x, Mask);
#if VECTOR_BYTES == 32  // GCC would convert one at a time.
    __m128i shorts = _mm_packs_epi32(((__m128i *)&whole)[0], ((__m128i *)&whole)[1]);
    Narrow bytes = (Narrow)_mm_cvtsi128_si64(_mm_packs_epi16(shorts, shorts));
#else
    Narrow bytes = __builtin_convertvector(whole, Narrow);
#endif
    if (remaining >= LANES) memcpy(to, &bytes, LANES);
    else memcpy(to, (Narrow[]){bytes}, remaining);
}

// Interleaving the upper half of the rows with the lower, once for each halving of LANES, transposes a square.
INLINE void transpose(Vector square[LANES]) {
#pragma GCC unroll 4
    for (int done = 1; done < LANES; done *= 2) {
        Vector mixed[LANES];
#pragma GCC unroll 8
        for (int i = 0; i < LANES / 2; i++) {
            mixed[2 * i] = INTERLEAVE(square[i], square[i + LANES / 2], 0);
            mixed[2 * i + 1] = INTERLEAVE(square[i], square[i + LANES / 2], LANES / 2);
        }
#pragma GCC unroll 16
        for (int i = 0; i < LANES; i++) square[i] = mixed[i];
    }
}

// a * b + c, perhaps rounded only once. That would move a neuron's spikes, so it is only for sums of weights.
INLINE Vector multiply_add(Vector a, Vector b, Vector c) {
#if defined(X86)
    return X86(fmadd_ps)(a, b, c);
#elif defined(__aarch64__)
    return vfmaq_f32(c, a, b);
#else
    return a * b + c;
#endif
}

// Bit i says whether bytes[i] is not 0, for 64 bytes.
INLINE uint64_t nonzero_bits(const int8_t *bytes) {
#if VECTOR_BYTES == 64
    return _mm512_cmpneq_epi8_mask(_mm512_loadu_si512(bytes), _mm512_setzero_si512());
#else
    uint64_t bits = 0;
#if VECTOR_BYTES == 32
    for (int i = 0; i < 64; i += 32) {
        __m256i is_zero = _mm256_cmpeq_epi8(_mm256_loadu_si256((const void *)(bytes + i)), _mm256_setzero_si256());
        bits |= (uint64_t)(uint32_t)~_mm256_movemask_epi8(is_zero) << i;
    }
#else
    for (int i = 0; i < 64; i += 8) {
        const uint64_t low_bits = 0x7f7f7f7f7f7f7f7f;
        uint64_t word;
        memcpy(&word, bytes + i, sizeof word);
        uint64_t top_bits = (((word & low_bits) + low_bits) | word) & ~low_bits;  // Set in each byte that is not 0.
        bits |= (top_bits * 0x0002040810204081 >> 56) << i;                       // The product lines them up.
    }
#endif
    return bits;
#endif
}

// 16-bit sums for one vector of int8 weights. They wrap around, so only the final sum has to fit.
typedef struct { Shorts low, high; } Sums;

// sums + size * first + size * second, for the two int8 `sizes`, each from -64 to 64.
//
// x86 multiplies and adds two rows in one instruction, but takes only one of the factors as signed. So for signed
// sizes it adds 128 to each weight, and the caller subtracts the sums that rows of zeros give.
INLINE Sums add_two_rows(Sums sums, const int8_t *first, const int8_t *second, uint16_t sizes, bool is_signed) {
#if defined(X86)
    typedef long long Register __attribute__((vector_size(VECTOR_BYTES)));
    Register a, b;
    memcpy(&a, first, sizeof a);
    memcpy(&b, second, sizeof b);
    Register factors = X86(set1_epi16)((int16_t)sizes);
    Register low = X86(unpacklo_epi8)(a, b);
    Register high = X86(unpackhi_epi8)(a, b);
    Register top_bits = X86(set1_epi8)(-128);
    sums.low += (Shorts)(is_signed ? X86(maddubs_epi16)(low ^ top_bits, factors) : X86(maddubs_epi16)(factors, low));
    sums.high += (Shorts)(is_signed ? X86(maddubs_epi16)(high ^ top_bits, factors) : X86(maddubs_epi16)(factors, high));
#else
    (void)is_signed;
    for (int row = 0; row < 2; row++) {
        const int8_t *weights = row ? second : first, size = (int8_t)(sizes >> 8 * row);
#if defined(__aarch64__)
        sums.low = (Shorts)vmlal_s8((int16x8_t)sums.low, vld1_s8(weights), vdup_n_s8(size));
        sums.high = (Shorts)vmlal_s8((int16x8_t)sums.high, vld1_s8(weights + 8), vdup_n_s8(size));
#else
        Shorts wide[2];
        for (int i = 0; i < VECTOR_BYTES; i++) ((int16_t *)wide)[i] = (int16_t)(weights[i] * size);
        sums.low += wide[0];
        sums.high += wide[1];
#endif
    }
#endif
    return sums;
}

// to = from + sums. x86 has left them in blocks of eight, which alternate between `low` and `high`.
INLINE void add_sums(float *to, const float *from, Sums sums) {
    union { Shorts halves[2]; int16_t each[VECTOR_BYTES]; } ordered = {{sums.low, sums.high}};
#if VECTOR_BYTES == 64
    const __m512i blocks = {0, 1, 8, 9, 2, 3, 10, 11};
    ordered.halves[0] = (Shorts)_mm512_permutex2var_epi64((__m512i)sums.low, blocks, (__m512i)sums.high);
    ordered.halves[1] = (Shorts)_mm512_permutex2var_epi64((__m512i)sums.low, blocks + 4, (__m512i)sums.high);
#elif VECTOR_BYTES == 32
    ordered.halves[0] = (Shorts)_mm256_permute2x128_si256((__m256i)sums.low, (__m256i)sums.high, 0x20);
    ordered.halves[1] = (Shorts)_mm256_permute2x128_si256((__m256i)sums.low, (__m256i)sums.high, 0x31);
#endif
#pragma omp simd
    for (int i = 0; i < VECTOR_BYTES; i++) to[i] = from[i] + ordered.each[i];
}
