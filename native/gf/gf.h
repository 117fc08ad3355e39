/* Matrices over GF(256) applied to whole buffers.
 *
 * A byte is a polynomial over GF(2) modulo x^8 + x^4 + x^3 + x^2 + 1 (0x11d),
 * so addition is XOR and doubling is a shift that folds its carry back in as
 * 0x1d. Multiplying by a constant is linear in the bits of the other operand,
 * which gives the two forms the kernels use: the sum of one table look-up for
 * each nibble, or an 8x8 bit matrix.
 *
 * Nothing here checks its arguments or knows Python: module.c does both.
 */
#ifndef TOLERAID_GF_H
#define TOLERAID_GF_H

#include <stdbool.h>
#include <stddef.h>
#include <stdint.h>

enum {
    GF_MAX_COLUMNS = 128,
    GF_MAX_ROWS = 128,
    GF_GROUP_ROWS = 4,   /* the most outputs a kernel makes in one pass */
    GF_BLOCK_BYTES = 64, /* kernels see only multiples of this; matrix.c does the rest */
    GF_CARRY = 0x1d,
};

static inline uint8_t gf_double(uint8_t x)
{
    return (uint8_t)(x << 1 ^ (x & 0x80 ? GF_CARRY : 0));
}

/* One coefficient c, expanded for multiplying by it. */
struct gf_factor {
    uint8_t low[16];  /* c * n */
    uint8_t high[16]; /* c * (n << 4) */
    uint64_t bits;    /* byte 7-i selects the input bits whose sum is output bit i */
};

static inline uint8_t gf_coefficient(const struct gf_factor *factor)
{
    return factor->low[1];
}

/* Buffers may have any alignment. An output overlaps no other buffer. */
struct gf_kernel {
    const char *name;
    bool (*supported)(void);

    /* out = the XOR of one or more inputs */
    void (*sum)(size_t bytes, int columns, const uint8_t *const *in, uint8_t *out);
    /* p = the sum of in[c]; q = the sum of 2^c * in[c] */
    void (*pq)(size_t bytes, int columns, const uint8_t *const *in, uint8_t *p, uint8_t *q);
    /* out[r] = the sum of factors[r][c] * in[c] */
    void (*dot)(size_t bytes, int columns, const uint8_t *const *in, int rows,
                const struct gf_factor *const *factors, uint8_t *const *out);
    /* out[r] += *factors[r] * (before + after) */
    void (*update)(size_t bytes, const uint8_t *before, const uint8_t *after, int rows,
                   const struct gf_factor *const *factors, uint8_t *const *out);
};

extern const struct gf_kernel gf_portable, gf_ssse3, gf_avx2, gf_avx512_gfni, gf_neon;

/* This architecture's kernels, fastest first, ending in NULL. */
extern const struct gf_kernel *const gf_kernels[];

const struct gf_kernel *gf_default_kernel(void);
/* NULL unless this CPU can run a kernel of that name. */
const struct gf_kernel *gf_find_kernel(const char *name);

enum gf_row_shape {
    GF_ROW_GENERAL,
    GF_ROW_ONES,   /* RAID-6's P */
    GF_ROW_BINARY, /* zeros, and at least one 1 */
    GF_ROW_POWERS, /* RAID-6's Q: 1, 2, 4, ... */
};

struct gf_matrix {
    int rows, columns;
    uint8_t shapes[GF_MAX_ROWS];
    struct gf_factor factors[]; /* row by row */
};

/* Coefficients come row by row. NULL when out of memory; release with free(). */
struct gf_matrix *gf_matrix_new(int rows, int columns, const uint8_t *coefficients);

/* out = matrix * in. A NULL in `out` skips that row, here and in gf_update. */
void gf_apply(const struct gf_kernel *kernel, const struct gf_matrix *matrix, size_t bytes,
              const uint8_t *const *in, uint8_t *const *out);

/* Corrects `out` for one input having changed from `before` to `after`. */
void gf_update(const struct gf_kernel *kernel, const struct gf_matrix *matrix, size_t bytes, int column,
               const uint8_t *before, const uint8_t *after, uint8_t *const *out);

#endif
