/* BLKDISCARD without waiting for it.
 *
 * io_uring has no discard before Linux 6.12, and a Python thread would not
 * run while the ring waits, since its binding keeps the GIL meanwhile.
 */
#define _GNU_SOURCE
#define PY_SSIZE_T_CLEAN
#include <Python.h>
#include <errno.h>
#include <linux/fs.h>
#include <pthread.h>
#include <signal.h>
#include <stdint.h>
#include <stdlib.h>
#include <sys/eventfd.h>
#include <sys/ioctl.h>
#include <unistd.h>

enum { SYS_CLOSE_RANGE = 436, UNSHARE_TABLE = 2 }; /* On every architecture we run on. */

struct discard {
    int drive, doorbell;
    uint64_t range[2];
};

/* A hung drive keeps this thread beyond the death of its process, and with it all that its table holds. */
static void keep_only(int one, int other)
{
    int end = (one > other ? one : other) + 1;
    if (syscall(SYS_CLOSE_RANGE, end, ~0U, UNSHARE_TABLE) == 0)
        for (int fd = 0; fd < end; fd++)
            if (fd != one && fd != other)
                close(fd);
}

static void *perform(void *argument)
{
    struct discard discard = *(struct discard *)argument;
    free(argument);
    keep_only(discard.drive, discard.doorbell);
    eventfd_write(discard.doorbell, 1 + (ioctl(discard.drive, BLKDISCARD, discard.range) ? errno : 0));
    return NULL;
}

static int start_thread(struct discard *discard)
{
    /* It inherits the mask. A handler there would write to a wake-up descriptor that it has closed. */
    sigset_t all, before;
    sigfillset(&all);
    pthread_sigmask(SIG_SETMASK, &all, &before);
    pthread_t thread;
    int error = pthread_create(&thread, NULL, perform, discard);
    pthread_sigmask(SIG_SETMASK, &before, NULL);
    if (!error)
        pthread_detach(thread);
    return error;
}

static PyObject *begin(PyObject *Py_UNUSED(module), PyObject *arguments)
{
    int drive;
    unsigned long long offset, length;
    if (!PyArg_ParseTuple(arguments, "iKK", &drive, &offset, &length))
        return NULL;
    int doorbell = eventfd(0, EFD_CLOEXEC);
    if (doorbell < 0)
        return PyErr_SetFromErrno(PyExc_OSError);
    struct discard *discard = malloc(sizeof *discard);
    int error = ENOMEM;
    if (discard) {
        *discard = (struct discard){drive, doorbell, {offset, length}};
        error = start_thread(discard);
    }
    if (!error)
        return PyLong_FromLong(doorbell);
    free(discard);
    close(doorbell);
    errno = error;
    return PyErr_SetFromErrno(PyExc_OSError);
}

static PyMethodDef methods[] = {
    {"begin", begin, METH_VARARGS,
     "Takes a drive's descriptor, an offset and a length. Gives an eventfd, which will count 1 + the errno."},
    {NULL, NULL, 0, NULL},
};

static struct PyModuleDef module_definition = {
    PyModuleDef_HEAD_INIT,
    .m_name = "toleraid.drives._discard",
    .m_size = -1,
    .m_methods = methods,
};

PyMODINIT_FUNC PyInit__discard(void)
{
    return PyModule_Create(&module_definition);
}
