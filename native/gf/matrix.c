/* Prepares matrices, and sends each row to the cheapest loop that computes it. */
#include <stdlib.h>

#include "gf.h"

static void expand(struct gf_factor *factor, uint8_t coefficient)
{
    uint8_t times_bit[8];
    factor->bits = 0;
    for (int bit = 0; bit < 8; bit++, coefficient = gf_double(coefficient)) {
        times_bit[bit] = coefficient;
        for (int out = 0; out < 8; out++)
            factor->bits |= (uint64_t)(coefficient >> out & 1) << (8 * (7 - out) + bit);
    }
    factor->low[0] = factor->high[0] = 0;
    for (int bit = 0; bit < 4; bit++)
        for (int below = 0; below < 1 << bit; below++) {
            factor->low[1 << bit | below] = factor->low[below] ^ times_bit[bit];
            factor->high[1 << bit | below] = factor->high[below] ^ times_bit[bit + 4];
        }
}

static enum gf_row_shape shape_of(const uint8_t *row, int columns)
{
    int zeros = 0, ones = 0, powers = 0;
    uint8_t power = 1;
    for (int column = 0; column < columns; column++, power = gf_double(power)) {
        zeros += row[column] == 0;
        ones += row[column] == 1;
        powers += row[column] == power;
    }
    if (ones == columns)
        return GF_ROW_ONES;
    if (ones > 0 && ones + zeros == columns)
        return GF_ROW_BINARY;
    return powers == columns ? GF_ROW_POWERS : GF_ROW_GENERAL;
}

struct gf_matrix *gf_matrix_new(int rows, int columns, const uint8_t *coefficients)
{
    struct gf_matrix *matrix = malloc(sizeof *matrix + (size_t)(rows * columns) * sizeof *matrix->factors);
    if (!matrix)
        return NULL;
    matrix->rows = rows;
    matrix->columns = columns;
    for (int row = 0; row < rows; row++)
        matrix->shapes[row] = (uint8_t)shape_of(coefficients + row * columns, columns);
    for (int cell = 0; cell < rows * columns; cell++)
        expand(&matrix->factors[cell], coefficients[cell]);
    return matrix;
}

static const struct gf_factor *row_of(const struct gf_matrix *matrix, int row)
{
    return &matrix->factors[row * matrix->columns];
}

static uint8_t multiply(const struct gf_factor *factor, uint8_t x)
{
    return factor->low[x & 15] ^ factor->high[x >> 4];
}

static int group_rows(int remaining)
{
    return remaining < GF_GROUP_ROWS ? remaining : GF_GROUP_ROWS;
}

/* The first wanted row of that shape, or -1. */
static int find_row(const struct gf_matrix *matrix, uint8_t *const *out, enum gf_row_shape shape)
{
    for (int row = 0; row < matrix->rows; row++)
        if (out[row] && matrix->shapes[row] == shape)
            return row;
    return -1;
}

static void apply_binary_row(const struct gf_kernel *kernel, const struct gf_matrix *matrix, int row,
                             size_t bytes, const uint8_t *const *in, uint8_t *out)
{
    const uint8_t *terms[GF_MAX_COLUMNS];
    int count = 0;
    for (int column = 0; column < matrix->columns; column++)
        if (gf_coefficient(row_of(matrix, row) + column))
            terms[count++] = in[column];
    kernel->sum(bytes, count, terms, out);
}

static void apply_blocks(const struct gf_kernel *kernel, const struct gf_matrix *matrix, size_t bytes,
                         const uint8_t *const *in, uint8_t *const *out)
{
    int p = find_row(matrix, out, GF_ROW_ONES), q = find_row(matrix, out, GF_ROW_POWERS);
    if (p >= 0 && q >= 0)
        kernel->pq(bytes, matrix->columns, in, out[p], out[q]);
    else
        p = q = -1;

    const struct gf_factor *factors[GF_MAX_ROWS];
    uint8_t *general[GF_MAX_ROWS];
    int count = 0;
    for (int row = 0; row < matrix->rows; row++) {
        if (!out[row] || row == p || row == q)
            continue;
        if (matrix->shapes[row] == GF_ROW_ONES) {
            kernel->sum(bytes, matrix->columns, in, out[row]);
        } else if (matrix->shapes[row] == GF_ROW_BINARY) {
            apply_binary_row(kernel, matrix, row, bytes, in, out[row]);
        } else {
            factors[count] = row_of(matrix, row);
            general[count++] = out[row];
        }
    }
    for (int done = 0; done < count; done += GF_GROUP_ROWS)
        kernel->dot(bytes, matrix->columns, in, group_rows(count - done), factors + done, general + done);
}

void gf_apply(const struct gf_kernel *kernel, const struct gf_matrix *matrix, size_t bytes,
              const uint8_t *const *in, uint8_t *const *out)
{
    size_t whole = bytes - bytes % GF_BLOCK_BYTES;
    apply_blocks(kernel, matrix, whole, in, out);
    for (size_t at = whole; at < bytes; at++)
        for (int row = 0; row < matrix->rows; row++) {
            if (!out[row])
                continue;
            uint8_t sum = 0;
            for (int column = 0; column < matrix->columns; column++)
                sum ^= multiply(row_of(matrix, row) + column, in[column][at]);
            out[row][at] = sum;
        }
}

void gf_update(const struct gf_kernel *kernel, const struct gf_matrix *matrix, size_t bytes, int column,
               const uint8_t *before, const uint8_t *after, uint8_t *const *out)
{
    const struct gf_factor *factors[GF_MAX_ROWS];
    uint8_t *wanted[GF_MAX_ROWS];
    int count = 0;
    for (int row = 0; row < matrix->rows; row++)
        if (out[row]) {
            factors[count] = row_of(matrix, row) + column;
            wanted[count++] = out[row];
        }

    size_t whole = bytes - bytes % GF_BLOCK_BYTES;
    for (int done = 0; done < count; done += GF_GROUP_ROWS)
        kernel->update(whole, before, after, group_rows(count - done), factors + done, wanted + done);
    for (size_t at = whole; at < bytes; at++)
        for (int row = 0; row < count; row++)
            wanted[row][at] ^= multiply(factors[row], before[at] ^ after[at]);
}
