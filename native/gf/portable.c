/* Plain C: eight bytes to a word, multiplying one bit of each at a time. */
#include <string.h>

#include "gf.h"

#define TARGET
#define LANES(rows) 1
#define DOUBLE_BIAS 0
#define LOW_BITS UINT64_C(0x0101010101010101)

typedef uint64_t vec;
struct operand { vec bytes; };
struct multiplier { const struct gf_factor *factor; };

static inline vec vec_load(const uint8_t *from)
{
    vec x;
    memcpy(&x, from, sizeof x);
    return x;
}

static inline void vec_store(uint8_t *to, vec x) { memcpy(to, &x, sizeof x); }
static inline vec vec_fill(uint8_t byte) { return byte * LOW_BITS; }
static inline vec vec_xor(vec a, vec b) { return a ^ b; }
static inline struct operand vec_split(vec x) { return (struct operand){x}; }
static inline struct multiplier vec_multiplier(const struct gf_factor *factor) { return (struct multiplier){factor}; }

/* `byte` in each byte of x that has that bit set, and zero in the others. */
static inline vec where_bit(vec x, int bit, uint8_t byte)
{
    return (x >> bit & LOW_BITS) * byte;
}

static inline vec vec_double(vec x)
{
    return (x << 1 & ~LOW_BITS) ^ where_bit(x, 7, GF_CARRY);
}

static inline vec vec_multiply(struct multiplier by, struct operand x)
{
    vec product = 0;
    for (int bit = 0; bit < 4; bit++) {
        product ^= where_bit(x.bytes, bit, by.factor->low[1 << bit]);
        product ^= where_bit(x.bytes, bit + 4, by.factor->high[1 << bit]);
    }
    return product;
}

#include "loops.h"

static bool supported(void)
{
    return true;
}

const struct gf_kernel gf_portable = {.name = "portable", .supported = supported, LOOPS};
