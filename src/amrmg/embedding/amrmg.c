/* Starts an interpreter on first use, and passes each call to amrmg.embedding.bridge. */
#define PY_SSIZE_T_CLEAN
#include <Python.h>

#include <dlfcn.h>
#include <fenv.h>
#include <signal.h>
#include <stdarg.h>
#include <stdint.h>
#include <stdio.h>

#include "amrmg.h"
#include "amrmg_paths.h" /* AMRMG_PYTHON and AMRMG_PACKAGE_PARENT, written by the build */

#define ADDRESS(pointer) ((unsigned long long)(uintptr_t)(pointer))

static char message[4096];
static PyObject *dispatch;

const char *amrmg_last_error(void) { return message; }

static int fail(const char *what, const char *why) {
    snprintf(message, sizeof message, "%s: %s", what, why ? why : "no reason given");
    return AMRMG_INTERNAL_ERROR;
}

static int fail_with_exception(const char *what) {
    PyObject *type, *value, *traceback;
    PyErr_Fetch(&type, &value, &traceback);
    PyObject *text = value ? PyObject_Str(value) : NULL;
    int code = fail(what, text ? PyUnicode_AsUTF8(text) : NULL);
    PyErr_Clear();
    Py_XDECREF(text);
    Py_XDECREF(type);
    Py_XDECREF(value);
    Py_XDECREF(traceback);
    return code;
}

/* If the host was itself loaded by a plain dlopen, its libraries are hidden from all that is loaded later. But Python's
 * extension modules need the interpreter's symbols, and mpi4py finds the host's MPI by its symbols. The handle is never
 * closed, so the library also stays in memory if the host is unloaded. */
static void share_library_of(const char *symbol) {
    Dl_info library;
    void *address = dlsym(RTLD_DEFAULT, symbol);
    if (address && dladdr(address, &library)) dlopen(library.dli_fname, RTLD_LAZY | RTLD_NOLOAD | RTLD_GLOBAL);
    dlerror();
}

/* The interpreter is never finalised, since NumPy cannot be loaded twice. The host keeps its signals and locale. */
static int start_interpreter(void) {
    struct sigaction on_interrupt;
    sigaction(SIGINT, NULL, &on_interrupt);
    PyPreConfig early;
    PyPreConfig_InitPythonConfig(&early);
    early.configure_locale = 0;
    early.utf8_mode = 1;
    PyStatus status = Py_PreInitialize(&early);
    if (!PyStatus_Exception(status)) {
        PyConfig config;
        PyConfig_InitPythonConfig(&config);
        config.install_signal_handlers = config.configure_c_stdio = config.parse_argv = 0;
        status = PyConfig_SetBytesString(&config, &config.program_name, AMRMG_PYTHON);
        if (!PyStatus_Exception(status)) status = Py_InitializeFromConfig(&config);
        PyConfig_Clear(&config);
    }
    if (PyStatus_Exception(status)) return fail("cannot start " AMRMG_PYTHON, status.err_msg);
    /* Whatever the configuration says, this module takes over SIGINT when it is first imported. */
    Py_XDECREF(PyImport_ImportModule("signal"));
    PyErr_Clear();
    sigaction(SIGINT, &on_interrupt, NULL);
    PyEval_SaveThread();
    return AMRMG_SUCCESS;
}

/* The package that this library was built from comes first, unless the search path has it already. */
static PyObject *import_dispatch(void) {
    PyObject *path = PySys_GetObject("path"), *parent = PyUnicode_DecodeFSDefault(AMRMG_PACKAGE_PARENT);
    if (!parent) return NULL;
    if (path && PySequence_Contains(path, parent) == 0) PyList_Insert(path, 0, parent);
    Py_DECREF(parent);
    PyObject *bridge = PyImport_ImportModule("amrmg.embedding.bridge");
    PyObject *function = bridge ? PyObject_GetAttrString(bridge, "dispatch") : NULL;
    Py_XDECREF(bridge);
    return function;
}

static int call_with_lock(const char *name, const char *format, va_list values) {
    if (!dispatch && !(dispatch = import_dispatch())) return fail_with_exception("cannot import amrmg in " AMRMG_PYTHON);
    PyObject *arguments = Py_VaBuildValue(format, values);
    PyObject *reply = arguments ? PyObject_CallFunction(dispatch, "sO", name, arguments) : NULL;
    int code;
    const char *text;
    if (reply && PyArg_ParseTuple(reply, "is", &code, &text))
        snprintf(message, sizeof message, "%s", text);
    else
        code = fail_with_exception(name);
    Py_XDECREF(arguments);
    Py_XDECREF(reply);
    return code;
}

static int call(const char *name, const char *format, ...) {
    /* A host may trap floating-point exceptions, which NumPy and the kernels' unused lanes raise harmlessly. */
    fenv_t host_environment;
    feholdexcept(&host_environment);
    if (!dispatch) {
        share_library_of("Py_IsInitialized");
        share_library_of("PMPI_Initialized"); /* a profiler may have taken the name without the P */
    }
    int code = Py_IsInitialized() ? AMRMG_SUCCESS : start_interpreter();
    if (code == AMRMG_SUCCESS) {
        va_list values;
        va_start(values, format);
        PyGILState_STATE lock = PyGILState_Ensure();
        code = call_with_lock(name, format, values);
        PyGILState_Release(lock);
        va_end(values);
    }
    fesetenv(&host_environment);
    return code;
}

int amrmg_mesh_create(int comm, int dimension, const double *lower, const double *upper, const int *cells,
                      const int *periodic, const char *coordinates, const int *ratio, int levels,
                      const int *boxes_per_level, const int *boxes, const int *owners, amrmg_mesh *mesh) {
    return call("mesh_create", "(iiKKKKzKiKKKK)", comm, dimension, ADDRESS(lower), ADDRESS(upper), ADDRESS(cells),
                ADDRESS(periodic), coordinates, ADDRESS(ratio), levels, ADDRESS(boxes_per_level), ADDRESS(boxes),
                ADDRESS(owners), ADDRESS(mesh));
}

int amrmg_field_create(amrmg_mesh mesh, int on_faces, int ghosts, int order, amrmg_field *field) {
    return call("field_create", "(iiiiK)", mesh, on_faces, ghosts, order, ADDRESS(field));
}

int amrmg_field_bind(amrmg_field field, int level, int box, int axis, double *data) {
    return call("field_bind", "(iiiiK)", field, level, box, axis, ADDRESS(data));
}

int amrmg_solver_create(amrmg_mesh mesh, amrmg_solver *solver) {
    return call("solver_create", "(iK)", mesh, ADDRESS(solver));
}

int amrmg_set_option(amrmg_solver solver, const char *name, const char *value) {
    return call("set_option", "(izz)", solver, name, value);
}

int amrmg_set_levels(amrmg_solver solver, int first, int last) {
    return call("set_levels", "(iii)", solver, first, last);
}

int amrmg_set_number(amrmg_solver solver, const char *term, double value) {
    return call("set_term", "(izd)", solver, term, value);
}

int amrmg_set_expression(amrmg_solver solver, const char *term, const char *expression) {
    return call("set_term", "(izz)", solver, term, expression);
}

int amrmg_set_field(amrmg_solver solver, const char *term, amrmg_field field) {
    return call("set_field", "(izi)", solver, term, field);
}

int amrmg_set_boundary(amrmg_solver solver, const char *side, double value, double derivative, double equals,
                       amrmg_field data) {
    return call("set_boundary", "(izdddi)", solver, side, value, derivative, equals, data);
}

int amrmg_solve(amrmg_solver solver, amrmg_field u, amrmg_field source) {
    return call("solve", "(iii)", solver, u, source);
}

int amrmg_solve_each(amrmg_solver solver, int count, const amrmg_field *u, const amrmg_field *source,
                     const amrmg_field *diffusion) {
    return call("solve_each", "(iiKKK)", solver, count, ADDRESS(u), ADDRESS(source), ADDRESS(diffusion));
}

int amrmg_solve_species(amrmg_solver solver, int count, const amrmg_field *u, const amrmg_field *source,
                        const amrmg_field *diffusion, const amrmg_field *flux) {
    return call("solve_species", "(iiKKKK)", solver, count, ADDRESS(u), ADDRESS(source), ADDRESS(diffusion),
                ADDRESS(flux));
}

int amrmg_project(amrmg_solver solver, amrmg_field velocity, amrmg_field divergence, amrmg_field u) {
    return call("project", "(iiii)", solver, velocity, divergence, u);
}

int amrmg_apply(amrmg_solver solver, amrmg_field u, amrmg_field out) { return call("apply", "(iii)", solver, u, out); }

int amrmg_residual(amrmg_solver solver, amrmg_field u, amrmg_field source, amrmg_field out) {
    return call("residual", "(iiii)", solver, u, source, out);
}

int amrmg_fluxes(amrmg_solver solver, amrmg_field u, amrmg_field out) {
    return call("fluxes", "(iii)", solver, u, out);
}

int amrmg_statistics(amrmg_solver solver, int *cycles, double *residual) {
    return call("statistics", "(iKK)", solver, ADDRESS(cycles), ADDRESS(residual));
}

int amrmg_free(int handle) { return call("free", "(i)", handle); }
