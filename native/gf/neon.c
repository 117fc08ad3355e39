/* NEON: 16 bytes at a time, multiplying by nibble look-up. */
#include "gf.h"

#ifdef __aarch64__
#include <arm_neon.h>

#define TARGET /* part of every AArch64 CPU */
#define LANES(rows) 4
#define DOUBLE_BIAS 0

typedef uint8x16_t vec;
struct operand { vec low, high; };
struct multiplier { vec low, high; };

static inline vec vec_load(const uint8_t *from) { return vld1q_u8(from); }
static inline void vec_store(uint8_t *to, vec x) { vst1q_u8(to, x); }
static inline vec vec_fill(uint8_t byte) { return vdupq_n_u8(byte); }
static inline vec vec_xor(vec a, vec b) { return veorq_u8(a, b); }

static inline vec vec_double(vec x)
{
    vec carries = vcltzq_s8(vreinterpretq_s8_u8(x));
    return vec_xor(vaddq_u8(x, x), vandq_u8(carries, vec_fill(GF_CARRY)));
}

static inline struct operand vec_split(vec x)
{
    return (struct operand){vandq_u8(x, vec_fill(15)), vshrq_n_u8(x, 4)};
}

static inline struct multiplier vec_multiplier(const struct gf_factor *factor)
{
    return (struct multiplier){vec_load(factor->low), vec_load(factor->high)};
}

static inline vec vec_multiply(struct multiplier by, struct operand x)
{
    return vec_xor(vqtbl1q_u8(by.low, x.low), vqtbl1q_u8(by.high, x.high));
}

#include "loops.h"

static bool supported(void)
{
    return true;
}

const struct gf_kernel gf_neon = {.name = "neon", .supported = supported, LOOPS};
#endif
