/* AVX2: 32 bytes at a time, multiplying by nibble look-up. */
#include "gf.h"

#ifdef __x86_64__
#include <immintrin.h>

#define TARGET __attribute__((target("avx2")))
#define LANES(rows) ((rows) == 1 ? 4 : 2)
#define DOUBLE_BIAS GF_CARRY

typedef __m256i vec;
struct operand { vec low, high; };
struct multiplier { vec low, high; };

TARGET static inline vec vec_load(const uint8_t *from) { return _mm256_loadu_si256((const void *)from); }
TARGET static inline void vec_store(uint8_t *to, vec x) { _mm256_storeu_si256((void *)to, x); }
TARGET static inline vec vec_fill(uint8_t byte) { return _mm256_set1_epi8((char)byte); }
TARGET static inline vec vec_xor(vec a, vec b) { return _mm256_xor_si256(a, b); }

/* A shuffle gives zero where the top bit is set. That adds the carry to exactly
 * the wrong bytes, a constant error, for one instruction less than a compare and mask. */
TARGET static inline vec vec_double(vec x)
{
    return vec_xor(_mm256_add_epi8(x, x), _mm256_shuffle_epi8(vec_fill(GF_CARRY), x));
}

TARGET static inline struct operand vec_split(vec x)
{
    vec nibble = vec_fill(15);
    return (struct operand){_mm256_and_si256(x, nibble), _mm256_and_si256(_mm256_srli_epi16(x, 4), nibble)};
}

TARGET static inline struct multiplier vec_multiplier(const struct gf_factor *factor)
{
    return (struct multiplier){
        _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)factor->low)),
        _mm256_broadcastsi128_si256(_mm_loadu_si128((const void *)factor->high)),
    };
}

TARGET static inline vec vec_multiply(struct multiplier by, struct operand x)
{
    return vec_xor(_mm256_shuffle_epi8(by.low, x.low), _mm256_shuffle_epi8(by.high, x.high));
}

#include "loops.h"

static bool supported(void)
{
    return __builtin_cpu_supports("avx2");
}

const struct gf_kernel gf_avx2 = {.name = "avx2", .supported = supported, LOOPS};
#endif
