/* AVX-512 with GFNI: 64 bytes at a time, multiplying by bit matrix.
 *
 * GFNI's own multiply is fixed to the polynomial 0x11b; its affine transform
 * serves any. The tests define GF_EMULATE_AVX512 to run this file on any CPU,
 * with SIMDe standing in for the intrinsics.
 */
#include "gf.h"

#if defined(__x86_64__) || defined(GF_EMULATE_AVX512)

#ifdef GF_EMULATE_AVX512
#define SIMDE_ENABLE_NATIVE_ALIASES
#include <simde/x86/avx512.h>
#include <simde/x86/gfni.h>
#define TARGET
#define CPU_HAS(feature) true
#else
#include <immintrin.h>
#define TARGET __attribute__((target("avx512f,avx512bw,gfni")))
#define CPU_HAS(feature) __builtin_cpu_supports(feature)
#endif

#define LANES(rows) 4
#define DOUBLE_BIAS 0
#define BITS_OF_TWO 0x8001828488102040 /* gf_factor.bits for the coefficient 2 */

typedef __m512i vec;
struct operand { vec bytes; };
struct multiplier { vec bits; };

TARGET static inline vec vec_load(const uint8_t *from) { return _mm512_loadu_si512(from); }
TARGET static inline void vec_store(uint8_t *to, vec x) { _mm512_storeu_si512(to, x); }
TARGET static inline vec vec_fill(uint8_t byte) { return _mm512_set1_epi8((char)byte); }
TARGET static inline vec vec_xor(vec a, vec b) { return _mm512_xor_si512(a, b); }
TARGET static inline struct operand vec_split(vec x) { return (struct operand){x}; }

TARGET static inline struct multiplier vec_multiplier(const struct gf_factor *factor)
{
    return (struct multiplier){_mm512_set1_epi64((long long)factor->bits)};
}

TARGET static inline vec vec_multiply(struct multiplier by, struct operand x)
{
    return _mm512_gf2p8affine_epi64_epi8(x.bytes, by.bits, 0);
}

TARGET static inline vec vec_double(vec x)
{
    return vec_multiply((struct multiplier){_mm512_set1_epi64((long long)BITS_OF_TWO)}, vec_split(x));
}

#include "loops.h"

static bool supported(void)
{
    return CPU_HAS("avx512f") && CPU_HAS("avx512bw") && CPU_HAS("gfni");
}

const struct gf_kernel gf_avx512_gfni = {.name = "avx512-gfni", .supported = supported, LOOPS};
#endif
