/* Which kernels exist, and which of them this CPU can run. */
#include <string.h>

#include "gf.h"

const struct gf_kernel *const gf_kernels[] = {
#if defined(__x86_64__) || defined(GF_EMULATE_AVX512)
    &gf_avx512_gfni,
#endif
#if defined(__x86_64__)
    &gf_avx2,
    &gf_ssse3,
#elif defined(__aarch64__)
    &gf_neon,
#endif
    &gf_portable,
    NULL,
};

const struct gf_kernel *gf_default_kernel(void)
{
    const struct gf_kernel *const *kernel = gf_kernels;
    while (!(*kernel)->supported())
        kernel++; /* stops at the portable one, if not before */
    return *kernel;
}

const struct gf_kernel *gf_find_kernel(const char *name)
{
    for (const struct gf_kernel *const *kernel = gf_kernels; *kernel; kernel++)
        if (strcmp((*kernel)->name, name) == 0 && (*kernel)->supported())
            return *kernel;
    return NULL;
}
