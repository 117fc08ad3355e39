/* Holds every kernel this CPU has to the vectors on standard input, without Python,
 * so that it can run cross-compiled, emulated or sanitized. tests/coding/oracle.py
 * writes the vectors. Each is a header of four little-endian 16-bit numbers (rows,
 * columns, shard bytes, changed column), then the coefficients, the inputs, the
 * outputs, the changed column's new bytes and the outputs after that change.
 */
#include <stdio.h>
#include <stdlib.h>
#include <string.h>

#include "gf.h"

enum { MAX_BUFFERS = 2 + GF_MAX_COLUMNS + 3 * GF_MAX_ROWS };

static void *allocations[MAX_BUFFERS];
static int allocated, vectors_done;

static _Noreturn void fail(const char *who, const char *what)
{
    fprintf(stderr, "vector %d: %s: %s\n", vectors_done, who, what);
    exit(1);
}

/* Starts at a varying alignment, and ends where its allocation does, for ASan to guard. */
static uint8_t *allocate(size_t bytes)
{
    size_t skew = 1 + (size_t)(vectors_done + 7 * allocated) % GF_BLOCK_BYTES;
    uint8_t *memory = allocations[allocated++] = malloc(skew + bytes);
    if (!memory)
        fail("malloc", "out of memory");
    return memory + skew;
}

static uint8_t *take(size_t bytes)
{
    uint8_t *buffer = allocate(bytes);
    if (fread(buffer, 1, bytes, stdin) != bytes)
        fail("input", "cut short");
    return buffer;
}

static void take_all(const uint8_t **buffers, int count, size_t bytes)
{
    for (int i = 0; i < count; i++)
        buffers[i] = take(bytes);
}

static bool all_equal(uint8_t *const *actual, const uint8_t *const *expected, int rows, size_t bytes)
{
    for (int row = 0; row < rows; row++)
        if (memcmp(actual[row], expected[row], bytes) != 0)
            return false;
    return true;
}

static void check(int rows, int columns, size_t bytes, int changed)
{
    const uint8_t *in[GF_MAX_COLUMNS], *applied[GF_MAX_ROWS], *updated[GF_MAX_ROWS];
    uint8_t *out[GF_MAX_ROWS];
    struct gf_matrix *matrix = gf_matrix_new(rows, columns, take((size_t)(rows * columns)));
    if (!matrix)
        fail("malloc", "out of memory");
    take_all(in, columns, bytes);
    take_all(applied, rows, bytes);
    const uint8_t *after = take(bytes);
    take_all(updated, rows, bytes);
    for (int row = 0; row < rows; row++)
        out[row] = allocate(bytes);

    for (const struct gf_kernel *const *kernel = gf_kernels; *kernel; kernel++) {
        if (!(*kernel)->supported())
            continue;
        gf_apply(*kernel, matrix, bytes, in, out);
        if (!all_equal(out, applied, rows, bytes))
            fail((*kernel)->name, "wrong product");
        gf_update(*kernel, matrix, bytes, changed, in[changed], after, out);
        if (!all_equal(out, updated, rows, bytes))
            fail((*kernel)->name, "wrong update");
    }
    free(matrix);
    while (allocated > 0)
        free(allocations[--allocated]);
}

int main(void)
{
    uint8_t header[4][2];
    for (; fread(header, sizeof header, 1, stdin) == 1; vectors_done++) {
        int number[4];
        for (int i = 0; i < 4; i++)
            number[i] = header[i][0] | header[i][1] << 8;
        if (number[0] > GF_MAX_ROWS || number[1] > GF_MAX_COLUMNS || number[3] >= number[1])
            fail("input", "bad header");
        check(number[0], number[1], (size_t)number[2], number[3]);
    }
    printf("vectors %d\ndefault %s\nchecked", vectors_done, gf_default_kernel()->name);
    for (const struct gf_kernel *const *kernel = gf_kernels; *kernel; kernel++)
        if ((*kernel)->supported())
            printf(" %s", (*kernel)->name);
    printf("\n");
    return 0;
}
