/* The C interface of amrmg. `amrmg config DIR --build` builds the library and prints the flags.
 *
 * Every function returns one of the codes below, and amrmg_last_error() then explains a failure. Call them from one
 * thread at a time, between MPI_Init and MPI_Finalize. Those marked "local" only take note of their arguments; the
 * others are collective over the mesh's communicator and return the same code on all of its ranks.
 *
 * Levels, boxes, axes and cell indices count from 0. The equation is
 *
 *     -div(diffusion grad u) + velocity . grad u + reaction u = source
 */
#ifndef AMRMG_H
#define AMRMG_H

#ifdef __cplusplus
extern "C" {
#endif

enum { AMRMG_SUCCESS = 0, AMRMG_INTERNAL_ERROR = 1, AMRMG_BAD_INPUT = 2, AMRMG_NOT_CONVERGED = 3 };
enum { AMRMG_CELLS = -1 };                            /* in place of the axis of a face array */
enum { AMRMG_FORTRAN_ORDER = 0, AMRMG_C_ORDER = 1 };  /* x runs fastest; the last axis runs fastest */
enum { AMRMG_NONE = 0 };                              /* in place of an optional handle */

typedef int amrmg_mesh, amrmg_field, amrmg_solver;

/* The message of the last call, empty if it succeeded. It is valid until the next call. */
const char *amrmg_last_error(void);

/* `comm` is MPI_Comm_c2f of the host's communicator. `lower`, `upper`, `cells`, `periodic` and `ratio` have one entry
 * per axis. `coordinates` is "cartesian", "axisymmetric" or "spherical". `boxes` lists all ranks' boxes, level by
 * level, each as the indices of its first cell and then of its last; `owners` gives the rank of each. */
int amrmg_mesh_create(int comm, int dimension, const double *lower, const double *upper, const int *cells,
                      const int *periodic, const char *coordinates, const int *ratio, int levels,
                      const int *boxes_per_level, const int *boxes, const int *owners, amrmg_mesh *mesh);

/* Local. A field is a set of the host's arrays, in cells or on faces, each with `ghosts` more entries on every side.
 * Ghost entries are never read or written. */
int amrmg_field_create(amrmg_mesh mesh, int on_faces, int ghosts, int order, amrmg_field *field);

/* Local. The array of a box that this rank owns, numbered among all boxes of its level. `data` points to the first
 * ghost entry and must stay valid while the field is in use. `axis` is AMRMG_CELLS or the normal of the faces. */
int amrmg_field_bind(amrmg_field field, int level, int box, int axis, double *data);

/* Local. The solver starts with diffusion 1 and no other term. Settings take effect in its next collective call,
 * which is also when fields given as terms are read: set a term again after changing its arrays. */
int amrmg_solver_create(amrmg_mesh mesh, amrmg_solver *solver);

/* Local. An option of amrmg.Solver with its value as text, such as ("rtol", "1e-8") or ("cycle", "W"). */
int amrmg_set_option(amrmg_solver solver, const char *name, const char *value);

/* Local. Solve on these levels alone, with the values of u on level first - 1 around them. */
int amrmg_set_levels(amrmg_solver solver, int first, int last);

/* Local. `term` is "diffusion", "reaction" or "source", or for a field on faces also "velocity". */
int amrmg_set_number(amrmg_solver solver, const char *term, double value);
int amrmg_set_expression(amrmg_solver solver, const char *term, const char *expression);
int amrmg_set_field(amrmg_solver solver, const char *term, amrmg_field field);

/* Local. value*u + derivative*du/dn = equals on a side such as "all", "x" or "x_lower", with n pointing out.
 * A field `data` takes the place of `equals`. */
int amrmg_set_boundary(amrmg_solver solver, const char *side, double value, double derivative, double equals,
                       amrmg_field data);

/* u is the first guess and receives the answer, or with AMRMG_NOT_CONVERGED the last iterate. `source` is optional. */
int amrmg_solve(amrmg_solver solver, amrmg_field u, amrmg_field source);

/* `count` unknowns in turn, each with its source and, unless `diffusion` is NULL, its diffusion.
 * An entry of 0 leaves the source or the diffusion as it is. */
int amrmg_solve_each(amrmg_solver solver, int count, const amrmg_field *u, const amrmg_field *source,
                     const amrmg_field *diffusion);

/* The same for unknowns that do not depend on each other, so that they can share their messages. No array that is
 * written may serve another unknown too. Unless `flux` is NULL, its fields get -diffusion*grad(u) on faces. */
int amrmg_solve_species(amrmg_solver solver, int count, const amrmg_field *u, const amrmg_field *source,
                        const amrmg_field *diffusion, const amrmg_field *flux);

/* Subtract diffusion*grad(u) from the face `velocity`, so that it has this `divergence`, or none. u is optional. */
int amrmg_project(amrmg_solver solver, amrmg_field velocity, amrmg_field divergence, amrmg_field u);

/* The left side of the equation; the source (optional) less that; and -diffusion*grad(u) on faces. */
int amrmg_apply(amrmg_solver solver, amrmg_field u, amrmg_field out);
int amrmg_residual(amrmg_solver solver, amrmg_field u, amrmg_field source, amrmg_field out);
int amrmg_fluxes(amrmg_solver solver, amrmg_field u, amrmg_field out);

/* Local. The cycles and the relative residual of the last solve or projection. Either pointer may be NULL. */
int amrmg_statistics(amrmg_solver solver, int *cycles, double *residual);

/* Local. Give up a mesh, a field or a solver, in any order. */
int amrmg_free(int handle);

#ifdef __cplusplus
}
#endif
#endif
