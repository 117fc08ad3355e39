/* Page-aligned I/O buffers whose lifetime is their Python reference count.
 *
 * Pool.take() returns a memoryview. Its memory goes back to the pool when the
 * last view of it dies, so a request in flight keeps its buffer out of reuse
 * just by holding it, however long ago its client was answered.
 *
 * The arena is split by the buddy method, with the bookkeeping outside it.
 * When it has no block large enough, the buffer is mapped on its own: callers
 * bound their use beforehand, and never see an allocation wait.
 */
#define _GNU_SOURCE
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <stdint.h>
#include <sys/mman.h>

enum { PAGE_SHIFT = 12, ORDERS = 14, NO_PAGE = -1, NOT_FREE = -1 };
#define LARGEST_BYTES ((size_t)1 << (PAGE_SHIFT + ORDERS - 1))
#define HUGE_PAGE_BYTES ((size_t)2 << 20)
#define MAX_ARENA_BYTES ((Py_ssize_t)1 << 36)

struct page {
    int32_t next, previous;
    int8_t free_order; /* NOT_FREE unless a free block starts here */
};

typedef struct {
    PyObject_HEAD
    char *mapping, *arena;
    size_t mapping_bytes, used_bytes;
    struct page *pages;
    int32_t first_free[ORDERS];
} Pool;

typedef struct {
    PyObject_HEAD
    Pool *pool;
    char *memory;
    Py_ssize_t length;
    int order; /* NOT_FREE when mapped outside the arena */
} Block;

static void push_free(Pool *pool, int32_t page, int order)
{
    int32_t next = pool->first_free[order];
    pool->pages[page] = (struct page){next, NO_PAGE, (int8_t)order};
    if (next != NO_PAGE)
        pool->pages[next].previous = page;
    pool->first_free[order] = page;
}

static void unlink_free(Pool *pool, int32_t page)
{
    struct page *entry = &pool->pages[page];
    if (entry->previous == NO_PAGE)
        pool->first_free[entry->free_order] = entry->next;
    else
        pool->pages[entry->previous].next = entry->next;
    if (entry->next != NO_PAGE)
        pool->pages[entry->next].previous = entry->previous;
    entry->free_order = NOT_FREE;
}

static int32_t claim(Pool *pool, int order)
{
    int found = order;
    while (found < ORDERS && pool->first_free[found] == NO_PAGE)
        found++;
    if (found >= ORDERS)
        return NO_PAGE;
    int32_t page = pool->first_free[found];
    unlink_free(pool, page);
    while (found-- > order)
        push_free(pool, page + (1 << found), found);
    return page;
}

static void give_back(Pool *pool, int32_t page, int order)
{
    for (; order < ORDERS - 1; order++) {
        int32_t buddy = page ^ (1 << order);
        if (pool->pages[buddy].free_order != order)
            break;
        unlink_free(pool, buddy);
        page &= ~(1 << order);
    }
    push_free(pool, page, order);
}

static char *map_private(size_t bytes)
{
    char *memory = mmap(NULL, bytes, PROT_READ | PROT_WRITE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);
    if (memory == MAP_FAILED)
        return NULL;
    /* A fork would make pages under direct I/O copy-on-write. Huge pages are only advice. */
    madvise(memory, bytes, MADV_DONTFORK);
    madvise(memory, bytes, MADV_HUGEPAGE);
    return memory;
}

static int block_getbuffer(PyObject *self, Py_buffer *view, int flags)
{
    Block *block = (Block *)self;
    return PyBuffer_FillInfo(view, self, block->memory, block->length, 0, flags);
}

static void block_dealloc(PyObject *self)
{
    Block *block = (Block *)self;
    Pool *pool = block->pool;
    if (block->memory) {
        if (block->order == NOT_FREE)
            munmap(block->memory, (size_t)block->length);
        else
            give_back(pool, (int32_t)((block->memory - pool->arena) >> PAGE_SHIFT), block->order);
        pool->used_bytes -= (size_t)block->length;
    }
    Py_DECREF(pool);
    PyObject_Free(self);
}

static PyBufferProcs block_buffer = {.bf_getbuffer = block_getbuffer};

static PyTypeObject BlockType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "toleraid.drives._pool.Block",
    .tp_basicsize = sizeof(Block),
    .tp_dealloc = block_dealloc,
    .tp_as_buffer = &block_buffer,
    .tp_flags = Py_TPFLAGS_DEFAULT | Py_TPFLAGS_DISALLOW_INSTANTIATION,
};

static PyObject *pool_take(PyObject *self, PyObject *argument)
{
    Pool *pool = (Pool *)self;
    Py_ssize_t length = PyLong_AsSsize_t(argument);
    if (length <= 0)
        return PyErr_Occurred() ? NULL : PyErr_Format(PyExc_ValueError, "cannot take %zd bytes", length);
    Block *block = PyObject_New(Block, &BlockType);
    if (!block)
        return NULL;
    block->pool = (Pool *)Py_NewRef(self);
    block->length = length;

    int order = 0;
    while (order < ORDERS && ((Py_ssize_t)1 << (PAGE_SHIFT + order)) < length)
        order++;
    int32_t page = claim(pool, order);
    block->order = page == NO_PAGE ? NOT_FREE : order;
    block->memory = page == NO_PAGE ? map_private((size_t)length) : pool->arena + ((size_t)page << PAGE_SHIFT);
    if (!block->memory) {
        Py_DECREF(block);
        return PyErr_NoMemory();
    }
    pool->used_bytes += (size_t)length;
    PyObject *view = PyMemoryView_FromObject((PyObject *)block);
    Py_DECREF(block);
    return view;
}

static PyObject *pool_used_bytes(PyObject *self, void *Py_UNUSED(closure))
{
    return PyLong_FromSize_t(((Pool *)self)->used_bytes);
}

static void pool_dealloc(PyObject *self)
{
    Pool *pool = (Pool *)self;
    if (pool->mapping)
        munmap(pool->mapping, pool->mapping_bytes);
    PyMem_Free(pool->pages);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *pool_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"arena_bytes", NULL};
    Py_ssize_t wanted;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "n", names, &wanted))
        return NULL;
    if (wanted <= 0 || wanted > MAX_ARENA_BYTES)
        return PyErr_Format(PyExc_ValueError, "an arena of %zd bytes is out of range", wanted);
    Pool *pool = (Pool *)type->tp_alloc(type, 0);
    if (!pool)
        return NULL;

    size_t arena_bytes = ((size_t)wanted + LARGEST_BYTES - 1) / LARGEST_BYTES * LARGEST_BYTES;
    int32_t page_count = (int32_t)(arena_bytes >> PAGE_SHIFT);
    pool->mapping_bytes = arena_bytes + HUGE_PAGE_BYTES;
    pool->mapping = map_private(pool->mapping_bytes);
    pool->pages = PyMem_Malloc((size_t)page_count * sizeof *pool->pages);
    if (!pool->mapping || !pool->pages) {
        Py_DECREF(pool);
        return PyErr_NoMemory();
    }
    pool->arena = pool->mapping + -(uintptr_t)pool->mapping % HUGE_PAGE_BYTES;
    for (int order = 0; order < ORDERS; order++)
        pool->first_free[order] = NO_PAGE;
    for (int32_t page = page_count - 1; page >= 0; page--) {
        pool->pages[page].free_order = NOT_FREE;
        if (page % (1 << (ORDERS - 1)) == 0)
            push_free(pool, page, ORDERS - 1);
    }
    return (PyObject *)pool;
}

static PyMethodDef pool_methods[] = {
    {"take", pool_take, METH_O, "A page-aligned memoryview of that many bytes, with leftover contents."},
    {NULL, NULL, 0, NULL},
};

static PyGetSetDef pool_properties[] = {
    {"used_bytes", pool_used_bytes, NULL, "Bytes that some view still refers to.", NULL},
    {NULL, NULL, NULL, NULL, NULL},
};

static PyTypeObject PoolType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "toleraid.drives._pool.Pool",
    .tp_doc = "Buffers for direct I/O, returned when their last view is dropped.",
    .tp_basicsize = sizeof(Pool),
    .tp_new = pool_new,
    .tp_dealloc = pool_dealloc,
    .tp_methods = pool_methods,
    .tp_getset = pool_properties,
    .tp_flags = Py_TPFLAGS_DEFAULT,
};

static struct PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "toleraid.drives._pool",
    .m_size = -1,
};

PyMODINIT_FUNC PyInit__pool(void)
{
    if (PyType_Ready(&BlockType) < 0)
        return NULL;
    PyObject *module = PyModule_Create(&module_definition);
    if (module && PyModule_AddType(module, &PoolType) < 0)
        Py_CLEAR(module);
    return module;
}
