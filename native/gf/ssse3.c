/* SSSE3: 16 bytes at a time, multiplying by nibble look-up. */
#include "gf.h"

#ifdef __x86_64__
#include <tmmintrin.h>

#define TARGET __attribute__((target("ssse3")))
#define LANES(rows) ((rows) <= 2 ? 4 : 2)
#define DOUBLE_BIAS GF_CARRY

typedef __m128i vec;
struct operand { vec low, high; };
struct multiplier { vec low, high; };

TARGET static inline vec vec_load(const uint8_t *from) { return _mm_loadu_si128((const void *)from); }
TARGET static inline void vec_store(uint8_t *to, vec x) { _mm_storeu_si128((void *)to, x); }
TARGET static inline vec vec_fill(uint8_t byte) { return _mm_set1_epi8((char)byte); }
TARGET static inline vec vec_xor(vec a, vec b) { return _mm_xor_si128(a, b); }

/* Biased for the reason given in avx2.c. */
TARGET static inline vec vec_double(vec x)
{
    return vec_xor(_mm_add_epi8(x, x), _mm_shuffle_epi8(vec_fill(GF_CARRY), x));
}

TARGET static inline struct operand vec_split(vec x)
{
    vec nibble = vec_fill(15);
    return (struct operand){_mm_and_si128(x, nibble), _mm_and_si128(_mm_srli_epi16(x, 4), nibble)};
}

TARGET static inline struct multiplier vec_multiplier(const struct gf_factor *factor)
{
    return (struct multiplier){vec_load(factor->low), vec_load(factor->high)};
}

TARGET static inline vec vec_multiply(struct multiplier by, struct operand x)
{
    return vec_xor(_mm_shuffle_epi8(by.low, x.low), _mm_shuffle_epi8(by.high, x.high));
}

#include "loops.h"

static bool supported(void)
{
    return __builtin_cpu_supports("ssse3");
}

const struct gf_kernel gf_ssse3 = {.name = "ssse3", .supported = supported, LOOPS};
#endif
