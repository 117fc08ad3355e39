/* The loops of a kernel, written once and included by each instruction set.
 *
 * The including file defines:
 *   TARGET           the attribute that enables its instructions
 *   LANES(rows)      vectors per step that fit in its registers, at most MAX_LANES
 *   vec              with vec_load, vec_store, vec_fill and vec_xor
 *   vec_double       2 * x + DOUBLE_BIAS in every byte
 *   vec_split        the work on an operand that all its products share
 *   vec_multiplier   a gf_factor, in registers
 *   vec_multiply     the product of those two
 *
 * A step covers whole cache lines where registers allow. Page-aligned shards
 * all fall in one cache set, so in a wide stripe a line that was only partly
 * used would be gone before the next step came back to it.
 */

enum {
    MAX_LANES = 4,
    SUM_LANES = 8, /* XOR only waits for the cache, which serves wide stripes faster in longer runs */
    CACHE_LINE_BYTES = 64,
    PREFETCH_BYTES = 256,
};
_Static_assert(GF_BLOCK_BYTES % sizeof(vec) == 0, "a block is a whole number of vectors");

/* `rows` and `lanes` are constants after inlining, so the arrays below live in registers. */
#define STEP TARGET static inline __attribute__((always_inline)) void
#define EACH(index, count) _Pragma("GCC unroll 8") for (int index = 0; index < (count); index++)
#define LANE(buffer, lane) ((buffer) + at + (size_t)(lane) * sizeof(vec))

#define SWEEP(step, lanes, ...)                                                  \
    do {                                                                         \
        size_t at = 0;                                                           \
        for (; bytes - at >= (lanes) * sizeof(vec); at += (lanes) * sizeof(vec)) \
            step(at, lanes, __VA_ARGS__);                                        \
        for (; at < bytes; at += sizeof(vec))                                    \
            step(at, 1, __VA_ARGS__);                                            \
    } while (0)

#define FOR_CONSTANT_ROWS(sweep, rows, ...) \
    do {                                    \
        if (rows == 1)                      \
            sweep(1, __VA_ARGS__);          \
        else if (rows == 2)                 \
            sweep(2, __VA_ARGS__);          \
        else if (rows == 3)                 \
            sweep(3, __VA_ARGS__);          \
        else                                \
            sweep(4, __VA_ARGS__);          \
    } while (0)
_Static_assert(GF_GROUP_ROWS == 4, "FOR_CONSTANT_ROWS covers every group");

STEP sum_step(size_t at, int lanes, int columns, const uint8_t *const *in, uint8_t *out)
{
    vec total[SUM_LANES];
    EACH(lane, lanes)
        total[lane] = vec_load(LANE(in[0], lane));
    for (int column = 1; column < columns; column++)
        EACH(lane, lanes)
            total[lane] = vec_xor(total[lane], vec_load(LANE(in[column], lane)));
    EACH(lane, lanes)
        vec_store(LANE(out, lane), total[lane]);
}

TARGET static void sum(size_t bytes, int columns, const uint8_t *const *in, uint8_t *out)
{
    SWEEP(sum_step, SUM_LANES, columns, in, out);
}

/* Horner's rule, from the last column down: Q needs only doubling. */
STEP pq_step(size_t at, int lanes, int columns, const uint8_t *const *in, uint8_t *p, uint8_t *q, vec bias)
{
    vec p_total[MAX_LANES], q_total[MAX_LANES];
    EACH(lane, lanes)
        p_total[lane] = q_total[lane] = vec_load(LANE(in[columns - 1], lane));
    for (int column = columns - 2; column >= 0; column--)
        EACH(lane, lanes) {
            vec data = vec_load(LANE(in[column], lane));
            p_total[lane] = vec_xor(p_total[lane], data);
            q_total[lane] = vec_xor(vec_double(q_total[lane]), data);
        }
    EACH(lane, lanes)
        vec_store(LANE(p, lane), p_total[lane]);
    EACH(lane, lanes)
        vec_store(LANE(q, lane), vec_xor(q_total[lane], bias));
}

TARGET static void pq(size_t bytes, int columns, const uint8_t *const *in, uint8_t *p, uint8_t *q)
{
    /* What the doublings' biases add up to does not depend on the data, so it comes off once. */
    uint8_t bias = 0;
    for (int column = 1; column < columns; column++)
        bias = gf_double(bias) ^ DOUBLE_BIAS;
    SWEEP(pq_step, MAX_LANES, columns, in, p, q, vec_fill(bias));
}

/* A wide stripe is more streams than the CPU follows by itself. The lines may lie
 * past the shard's end, where a prefetch does no harm but pointer arithmetic is undefined. */
STEP prefetch_step(size_t at, int lanes, const uint8_t *shard)
{
    for (size_t line = 0; line < (size_t)lanes * sizeof(vec); line += CACHE_LINE_BYTES)
        __builtin_prefetch((const void *)((uintptr_t)shard + at + line + PREFETCH_BYTES), 0, 2);
}

STEP dot_step(size_t at, int lanes, int rows, int columns, const uint8_t *const *in,
              const struct gf_factor *const *factors, uint8_t *const *out)
{
    vec total[GF_GROUP_ROWS][MAX_LANES];
    EACH(row, rows)
        EACH(lane, lanes)
            total[row][lane] = vec_fill(0);
    for (int column = 0; column < columns; column++) {
        struct operand data[MAX_LANES];
        if (rows > 1) /* one row leaves no slack for it */
            prefetch_step(at, lanes, in[column]);
        EACH(lane, lanes)
            data[lane] = vec_split(vec_load(LANE(in[column], lane)));
        EACH(row, rows) {
            struct multiplier by = vec_multiplier(&factors[row][column]);
            EACH(lane, lanes)
                total[row][lane] = vec_xor(total[row][lane], vec_multiply(by, data[lane]));
        }
    }
    EACH(row, rows) {
        uint8_t *target = out[row];
        EACH(lane, lanes)
            vec_store(LANE(target, lane), total[row][lane]);
    }
}

STEP dot_sweep(int rows, size_t bytes, int columns, const uint8_t *const *in,
               const struct gf_factor *const *factors, uint8_t *const *out)
{
    SWEEP(dot_step, LANES(rows), rows, columns, in, factors, out);
}

TARGET static void dot(size_t bytes, int columns, const uint8_t *const *in, int rows,
                       const struct gf_factor *const *factors, uint8_t *const *out)
{
    FOR_CONSTANT_ROWS(dot_sweep, rows, bytes, columns, in, factors, out);
}

STEP update_step(size_t at, int lanes, int rows, const uint8_t *before, const uint8_t *after,
                 bool first_is_one, const struct multiplier *by, uint8_t *const *out)
{
    vec change[MAX_LANES], total[GF_GROUP_ROWS][MAX_LANES];
    EACH(lane, lanes)
        change[lane] = vec_xor(vec_load(LANE(before, lane)), vec_load(LANE(after, lane)));
    /* Every load comes before any store: a load waits on an earlier store to the same page offset. */
    EACH(row, rows)
        EACH(lane, lanes) {
            vec term = row == 0 && first_is_one ? change[lane] : vec_multiply(by[row], vec_split(change[lane]));
            total[row][lane] = vec_xor(vec_load(LANE(out[row], lane)), term);
        }
    EACH(row, rows)
        EACH(lane, lanes)
            vec_store(LANE(out[row], lane), total[row][lane]);
}

STEP update_sweep(int rows, size_t bytes, const uint8_t *before, const uint8_t *after,
                  const struct gf_factor *const *factors, uint8_t *const *out)
{
    /* Copies, because for all the compiler knows a store could change the originals. */
    struct multiplier by[GF_GROUP_ROWS];
    uint8_t *targets[GF_GROUP_ROWS];
    EACH(row, rows) {
        by[row] = vec_multiplier(factors[row]);
        targets[row] = out[row];
    }
    if (rows <= 2 && gf_coefficient(factors[0]) == 1) /* P, with or without Q */
        SWEEP(update_step, LANES(rows), rows, before, after, true, by, targets);
    else
        SWEEP(update_step, LANES(rows), rows, before, after, false, by, targets);
}

TARGET static void update(size_t bytes, const uint8_t *before, const uint8_t *after, int rows,
                          const struct gf_factor *const *factors, uint8_t *const *out)
{
    FOR_CONSTANT_ROWS(update_sweep, rows, bytes, before, after, factors, out);
}

#define LOOPS .sum = sum, .pq = pq, .dot = dot, .update = update
