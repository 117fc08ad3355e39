/* Repeats one operation in C, ours or ISA-L's, so that parity.py times no interpreter. */
#include <isa-l.h>
#include <stdlib.h>

#include "gf.h"

enum { ISAL_TABLE_BYTES = 32 };

/* Mirrored by Job in parity.py. `shards` holds the inputs, then the outputs. For an
 * update the inputs are the old and new data of the last column, and room for their XOR. */
struct job {
    int bytes, rows, columns;
    uint8_t *coefficients;
    uint8_t **shards;
    const char *kernel;
    struct gf_matrix *matrix;
    uint8_t *tables;
};

bool prepare(struct job *job)
{
    job->matrix = gf_matrix_new(job->rows, job->columns, job->coefficients);
    job->tables = aligned_alloc(ISAL_TABLE_BYTES, (size_t)(job->rows * job->columns) * ISAL_TABLE_BYTES);
    if (!job->matrix || !job->tables)
        return false;
    ec_init_tables(job->columns, job->rows, job->coefficients, job->tables);
    return gf_find_kernel(job->kernel) != NULL;
}

void finish(struct job *job)
{
    free(job->matrix);
    free(job->tables);
}

void repeat_gf_apply(const struct job *job, int times)
{
    const struct gf_kernel *kernel = gf_find_kernel(job->kernel);
    while (times--)
        gf_apply(kernel, job->matrix, (size_t)job->bytes, (const uint8_t *const *)job->shards,
                 job->shards + job->columns);
}

void repeat_gf_update(const struct job *job, int times)
{
    const struct gf_kernel *kernel = gf_find_kernel(job->kernel);
    while (times--)
        gf_update(kernel, job->matrix, (size_t)job->bytes, job->columns - 1, job->shards[0], job->shards[1],
                  job->shards + 3);
}

void repeat_xor_gen(const struct job *job, int times)
{
    while (times--)
        xor_gen(job->columns + 1, job->bytes, (void **)job->shards);
}

void repeat_pq_gen(const struct job *job, int times)
{
    while (times--)
        pq_gen(job->columns + 2, job->bytes, (void **)job->shards);
}

void repeat_ec_encode_data(const struct job *job, int times)
{
    while (times--)
        ec_encode_data(job->bytes, job->columns, job->rows, job->tables, job->shards, job->shards + job->columns);
}

/* ISA-L's update takes the difference of old and new. Our XOR makes that: xor_gen
 * stores past the cache, and reading its result back would slow ISA-L unfairly. */
void repeat_ec_encode_data_update(const struct job *job, int times)
{
    const struct gf_kernel *fastest = gf_default_kernel();
    while (times--) {
        fastest->sum((size_t)job->bytes, 2, (const uint8_t *const *)job->shards, job->shards[2]);
        ec_encode_data_update(job->bytes, job->columns, job->rows, job->columns - 1, job->tables, job->shards[2],
                              job->shards + 3);
    }
}
