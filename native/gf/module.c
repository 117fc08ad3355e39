/* The Python binding. Every argument is checked here, before any byte is written.
 *
 * The GIL stays held: most calls take less time than getting it back could.
 */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include "gf.h"

static const struct gf_kernel *kernel;

typedef struct {
    PyObject_HEAD
    struct gf_matrix *prepared;
} Matrix;

/* The buffers of one call: all of one length, inputs first. */
struct held {
    int count;
    Py_buffer views[GF_MAX_COLUMNS + GF_MAX_ROWS];
};

static void release(struct held *held)
{
    while (held->count > 0)
        PyBuffer_Release(&held->views[--held->count]);
}

/* NULL on error. A simple request makes the exporter refuse what is not contiguous. */
static const Py_buffer *hold(struct held *held, PyObject *object, int flags)
{
    Py_buffer *view = &held->views[held->count];
    if (PyObject_GetBuffer(object, view, flags) < 0)
        return NULL;
    held->count++;
    if (view->len != held->views[0].len) {
        PyErr_Format(PyExc_ValueError, "shards differ in length: %zd and %zd bytes", held->views[0].len, view->len);
        return NULL;
    }
    return view;
}

static bool hold_input(struct held *held, PyObject *object, const uint8_t **memory)
{
    const Py_buffer *view = hold(held, object, PyBUF_SIMPLE);
    if (!view)
        return false;
    *memory = view->buf;
    return true;
}

static bool hold_output(struct held *held, PyObject *object, uint8_t **memory)
{
    *memory = NULL;
    if (object == Py_None)
        return true;
    const Py_buffer *view = hold(held, object, PyBUF_WRITABLE);
    if (!view)
        return false;
    for (const Py_buffer *other = held->views; other < view; other++) {
        uintptr_t ahead = (uintptr_t)view->buf - (uintptr_t)other->buf;
        if (ahead < (size_t)view->len || -ahead < (size_t)view->len) {
            PyErr_SetString(PyExc_ValueError, "an output shard overlaps another shard");
            return false;
        }
    }
    *memory = view->buf;
    return true;
}

/* A tuple, since asking for a buffer can run code that changes a list. */
static PyObject *exactly(int count, PyObject *sequence, const char *role)
{
    PyObject *tuple = PySequence_Tuple(sequence);
    if (tuple && PyTuple_GET_SIZE(tuple) != count) {
        PyErr_Format(PyExc_ValueError, "expected %d %s shards, got %zd", count, role, PyTuple_GET_SIZE(tuple));
        Py_CLEAR(tuple);
    }
    return tuple;
}

static bool hold_inputs(struct held *held, PyObject *sequence, int count, const uint8_t **in)
{
    PyObject *tuple = exactly(count, sequence, "input");
    bool ok = tuple != NULL;
    for (int i = 0; ok && i < count; i++)
        ok = hold_input(held, PyTuple_GET_ITEM(tuple, i), &in[i]);
    Py_XDECREF(tuple);
    return ok;
}

/* Call after the inputs are held, so that overlap with them is seen. */
static bool hold_outputs(struct held *held, PyObject *sequence, int count, uint8_t **out)
{
    PyObject *tuple = exactly(count, sequence, "output");
    bool ok = tuple != NULL;
    for (int i = 0; ok && i < count; i++)
        ok = hold_output(held, PyTuple_GET_ITEM(tuple, i), &out[i]);
    Py_XDECREF(tuple);
    return ok;
}

static bool takes(const char *function, Py_ssize_t expected, Py_ssize_t given)
{
    if (given != expected)
        PyErr_Format(PyExc_TypeError, "%s() takes %zd arguments, got %zd", function, expected, given);
    return given == expected;
}

static PyObject *matrix_apply(PyObject *self, PyObject *const *arguments, Py_ssize_t count)
{
    const struct gf_matrix *matrix = ((Matrix *)self)->prepared;
    const uint8_t *in[GF_MAX_COLUMNS];
    uint8_t *out[GF_MAX_ROWS];
    struct held held;
    held.count = 0; /* an initializer would clear 20 KiB on every call */

    bool ok = takes("apply", 2, count) && hold_inputs(&held, arguments[0], matrix->columns, in) &&
              hold_outputs(&held, arguments[1], matrix->rows, out);
    if (ok)
        gf_apply(kernel, matrix, (size_t)held.views[0].len, in, out);
    release(&held);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *matrix_update(PyObject *self, PyObject *const *arguments, Py_ssize_t count)
{
    const struct gf_matrix *matrix = ((Matrix *)self)->prepared;
    if (!takes("update", 4, count))
        return NULL;
    Py_ssize_t column = PyNumber_AsSsize_t(arguments[0], PyExc_ValueError);
    if (column == -1 && PyErr_Occurred())
        return NULL;
    if (column < 0 || column >= matrix->columns)
        return PyErr_Format(PyExc_ValueError, "shard %zd is not one of the %d inputs", column, matrix->columns);

    const uint8_t *before, *after;
    uint8_t *out[GF_MAX_ROWS];
    struct held held;
    held.count = 0;

    bool ok = hold_input(&held, arguments[1], &before) && hold_input(&held, arguments[2], &after) &&
              hold_outputs(&held, arguments[3], matrix->rows, out);
    if (ok)
        gf_update(kernel, matrix, (size_t)held.views[0].len, (int)column, before, after, out);
    release(&held);
    return ok ? Py_NewRef(Py_None) : NULL;
}

static PyObject *matrix_new(PyTypeObject *type, PyObject *arguments, PyObject *keywords)
{
    static char *names[] = {"rows", "columns", "coefficients", NULL};
    int rows, columns;
    const char *coefficients;
    Py_ssize_t length;
    if (!PyArg_ParseTupleAndKeywords(arguments, keywords, "iiy#", names, &rows, &columns, &coefficients, &length))
        return NULL;
    if (rows < 0 || rows > GF_MAX_ROWS || columns < 1 || columns > GF_MAX_COLUMNS)
        return PyErr_Format(PyExc_ValueError, "a matrix has 0 to %d rows and 1 to %d columns, not %d and %d",
                            GF_MAX_ROWS, GF_MAX_COLUMNS, rows, columns);
    if (length != rows * columns)
        return PyErr_Format(PyExc_ValueError, "expected %d coefficients, got %zd", rows * columns, length);

    Matrix *matrix = (Matrix *)type->tp_alloc(type, 0);
    if (matrix && !(matrix->prepared = gf_matrix_new(rows, columns, (const uint8_t *)coefficients))) {
        Py_DECREF(matrix);
        return PyErr_NoMemory();
    }
    return (PyObject *)matrix;
}

static void matrix_dealloc(PyObject *self)
{
    free(((Matrix *)self)->prepared);
    Py_TYPE(self)->tp_free(self);
}

static PyObject *equal(PyObject *Py_UNUSED(module), PyObject *const *arguments, Py_ssize_t count)
{
    Py_buffer a, b;
    if (!takes("equal", 2, count) || PyObject_GetBuffer(arguments[0], &a, PyBUF_SIMPLE) < 0)
        return NULL;
    PyObject *result = NULL;
    if (PyObject_GetBuffer(arguments[1], &b, PyBUF_SIMPLE) == 0) {
        result = PyBool_FromLong(a.len == b.len && (a.len == 0 || memcmp(a.buf, b.buf, (size_t)a.len) == 0));
        PyBuffer_Release(&b);
    }
    PyBuffer_Release(&a);
    return result;
}

static PyObject *supported_kernels(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none))
{
    PyObject *names = PyList_New(0);
    for (const struct gf_kernel *const *each = gf_kernels; names && *each; each++) {
        if (!(*each)->supported())
            continue;
        PyObject *name = PyUnicode_FromString((*each)->name);
        if (!name || PyList_Append(names, name) < 0)
            Py_CLEAR(names);
        Py_XDECREF(name);
    }
    return names;
}

static PyObject *kernel_name(PyObject *Py_UNUSED(module), PyObject *Py_UNUSED(none))
{
    return PyUnicode_FromString(kernel->name);
}

static PyObject *set_kernel(PyObject *Py_UNUSED(module), PyObject *argument)
{
    const char *name;
    if (!PyArg_Parse(argument, "s", &name))
        return NULL;
    const struct gf_kernel *found = gf_find_kernel(name);
    if (!found)
        return PyErr_Format(PyExc_ValueError, "this CPU has no kernel %R", argument);
    kernel = found;
    Py_RETURN_NONE;
}

#define FASTCALL(function) (PyCFunction)(void (*)(void))function, METH_FASTCALL

static PyMethodDef matrix_methods[] = {
    {"apply", FASTCALL(matrix_apply), "apply(inputs, outputs): outputs = matrix * inputs. None skips a row."},
    {"update", FASTCALL(matrix_update), "update(column, old, new, outputs): correct outputs for one changed input."},
    {NULL, NULL, 0, NULL},
};

static PyTypeObject MatrixType = {
    PyVarObject_HEAD_INIT(NULL, 0)
    .tp_name = "toleraid.coding._gf.Matrix",
    .tp_doc = "A matrix over GF(256), given row by row and prepared for every kernel.",
    .tp_basicsize = sizeof(Matrix),
    .tp_new = matrix_new,
    .tp_dealloc = matrix_dealloc,
    .tp_methods = matrix_methods,
    .tp_flags = Py_TPFLAGS_DEFAULT,
};

static PyMethodDef functions[] = {
    {"equal", FASTCALL(equal), "Whether two buffers hold the same bytes, at the speed of memcmp."},
    {"supported_kernels", supported_kernels, METH_NOARGS, "This CPU's kernels, fastest first."},
    {"kernel_name", kernel_name, METH_NOARGS, "The name of the kernel in use."},
    {"set_kernel", set_kernel, METH_O, "Use the named kernel for every matrix from now on."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "toleraid.coding._gf",
    .m_size = -1,
    .m_methods = functions,
};

PyMODINIT_FUNC PyInit__gf(void)
{
    kernel = gf_default_kernel();
    PyObject *module = PyModule_Create(&module_definition);
    if (module && PyModule_AddType(module, &MatrixType) < 0)
        Py_CLEAR(module);
    return module;
}
