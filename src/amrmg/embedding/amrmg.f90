! The Fortran interface of amrmg: the functions of amrmg.h, which documents them, with Fortran strings.
!
! `comm` is the integer handle of `use mpi`, or comm%MPI_VAL with mpi_f08. Arrays are bound by c_loc, so they need the
! target attribute. Levels, boxes, axes and cell indices count from 0.
module amrmg
    use, intrinsic :: iso_c_binding
    implicit none
    private
    public :: amrmg_last_error, amrmg_mesh_create, amrmg_field_create, amrmg_field_bind, amrmg_solver_create, &
        amrmg_set_option, amrmg_set_levels, amrmg_set_number, amrmg_set_expression, amrmg_set_field, &
        amrmg_set_boundary, amrmg_solve, amrmg_solve_each, amrmg_solve_species, amrmg_project, amrmg_apply, &
        amrmg_residual, amrmg_fluxes, amrmg_statistics, amrmg_free

    integer(c_int), parameter, public :: AMRMG_SUCCESS = 0, AMRMG_INTERNAL_ERROR = 1, AMRMG_BAD_INPUT = 2
    integer(c_int), parameter, public :: AMRMG_NOT_CONVERGED = 3, AMRMG_CELLS = -1, AMRMG_NONE = 0
    integer(c_int), parameter, public :: AMRMG_FORTRAN_ORDER = 0, AMRMG_C_ORDER = 1

    interface
        type(c_ptr) function c_last_error() bind(c, name="amrmg_last_error")
            import
        end function

        integer(c_size_t) function c_strlen(text) bind(c, name="strlen")
            import
            type(c_ptr), value :: text
        end function

        integer(c_int) function c_mesh_create(comm, dimension, lower, upper, cells, periodic, coordinates, &
                ratio, levels, boxes_per_level, boxes, owners, mesh) bind(c, name="amrmg_mesh_create")
            import
            integer(c_int), value :: comm, dimension
            real(c_double), intent(in) :: lower(*), upper(*)
            integer(c_int), intent(in) :: cells(*), periodic(*)
            character(kind=c_char), intent(in) :: coordinates(*)
            integer(c_int), intent(in) :: ratio(*)
            integer(c_int), value :: levels
            integer(c_int), intent(in) :: boxes_per_level(*), boxes(*), owners(*)
            integer(c_int), intent(out) :: mesh
        end function

        integer(c_int) function amrmg_field_create(mesh, on_faces, ghosts, order, field) bind(c)
            import
            integer(c_int), value :: mesh, on_faces, ghosts, order
            integer(c_int), intent(out) :: field
        end function

        integer(c_int) function amrmg_field_bind(field, level, box, axis, data) bind(c)
            import
            integer(c_int), value :: field, level, box, axis
            type(c_ptr), value :: data
        end function

        integer(c_int) function amrmg_solver_create(mesh, solver) bind(c)
            import
            integer(c_int), value :: mesh
            integer(c_int), intent(out) :: solver
        end function

        integer(c_int) function c_set_option(solver, name, value) bind(c, name="amrmg_set_option")
            import
            integer(c_int), value :: solver
            character(kind=c_char), intent(in) :: name(*), value(*)
        end function

        integer(c_int) function amrmg_set_levels(solver, first, last) bind(c)
            import
            integer(c_int), value :: solver, first, last
        end function

        integer(c_int) function c_set_number(solver, term, value) bind(c, name="amrmg_set_number")
            import
            integer(c_int), value :: solver
            character(kind=c_char), intent(in) :: term(*)
            real(c_double), value :: value
        end function

        integer(c_int) function c_set_expression(solver, term, expression) bind(c, name="amrmg_set_expression")
            import
            integer(c_int), value :: solver
            character(kind=c_char), intent(in) :: term(*), expression(*)
        end function

        integer(c_int) function c_set_field(solver, term, field) bind(c, name="amrmg_set_field")
            import
            integer(c_int), value :: solver
            character(kind=c_char), intent(in) :: term(*)
            integer(c_int), value :: field
        end function

        integer(c_int) function c_set_boundary(solver, side, value, derivative, equals, data) &
                bind(c, name="amrmg_set_boundary")
            import
            integer(c_int), value :: solver
            character(kind=c_char), intent(in) :: side(*)
            real(c_double), value :: value, derivative, equals
            integer(c_int), value :: data
        end function

        integer(c_int) function amrmg_solve(solver, u, source) bind(c)
            import
            integer(c_int), value :: solver, u, source
        end function

        integer(c_int) function amrmg_solve_each(solver, count, u, source, diffusion) bind(c)
            import
            integer(c_int), value :: solver, count
            integer(c_int), intent(in) :: u(*), source(*)
            integer(c_int), intent(in), optional :: diffusion(*)
        end function

        integer(c_int) function amrmg_solve_species(solver, count, u, source, diffusion, flux) bind(c)
            import
            integer(c_int), value :: solver, count
            integer(c_int), intent(in) :: u(*), source(*)
            integer(c_int), intent(in), optional :: diffusion(*), flux(*)
        end function

        integer(c_int) function amrmg_project(solver, velocity, divergence, u) bind(c)
            import
            integer(c_int), value :: solver, velocity, divergence, u
        end function

        integer(c_int) function amrmg_apply(solver, u, out) bind(c)
            import
            integer(c_int), value :: solver, u, out
        end function

        integer(c_int) function amrmg_residual(solver, u, source, out) bind(c)
            import
            integer(c_int), value :: solver, u, source, out
        end function

        integer(c_int) function amrmg_fluxes(solver, u, out) bind(c)
            import
            integer(c_int), value :: solver, u, out
        end function

        integer(c_int) function amrmg_statistics(solver, cycles, residual) bind(c)
            import
            integer(c_int), value :: solver
            integer(c_int), intent(out), optional :: cycles
            real(c_double), intent(out), optional :: residual
        end function

        integer(c_int) function amrmg_free(handle) bind(c)
            import
            integer(c_int), value :: handle
        end function
    end interface

contains

    function c_text(text)
        character(*), intent(in) :: text
        character(kind=c_char, len=len_trim(text) + 1) :: c_text
        c_text = trim(text) // c_null_char
    end function

    function amrmg_last_error() result(message)
        character(:), allocatable :: message
        character(kind=c_char), pointer :: letters(:)
        call c_f_pointer(c_last_error(), letters, [c_strlen(c_last_error())])
        allocate (character(size(letters)) :: message)
        if (size(letters) > 0) message = transfer(letters, message)
    end function

    integer function amrmg_mesh_create(comm, dimension, lower, upper, cells, periodic, coordinates, ratio, &
            levels, boxes_per_level, boxes, owners, mesh) result(code)
        integer(c_int), value :: comm, dimension
        real(c_double), intent(in) :: lower(*), upper(*)
        integer(c_int), intent(in) :: cells(*), periodic(*)
        character(*), intent(in) :: coordinates
        integer(c_int), intent(in) :: ratio(*)
        integer(c_int), value :: levels
        integer(c_int), intent(in) :: boxes_per_level(*), boxes(*), owners(*)
        integer(c_int), intent(out) :: mesh
        code = c_mesh_create(comm, dimension, lower, upper, cells, periodic, c_text(coordinates), ratio, &
                levels, boxes_per_level, boxes, owners, mesh)
    end function

    integer function amrmg_set_option(solver, name, value) result(code)
        integer(c_int), value :: solver
        character(*), intent(in) :: name, value
        code = c_set_option(solver, c_text(name), c_text(value))
    end function

    integer function amrmg_set_number(solver, term, value) result(code)
        integer(c_int), value :: solver
        character(*), intent(in) :: term
        real(c_double), value :: value
        code = c_set_number(solver, c_text(term), value)
    end function

    integer function amrmg_set_expression(solver, term, expression) result(code)
        integer(c_int), value :: solver
        character(*), intent(in) :: term, expression
        code = c_set_expression(solver, c_text(term), c_text(expression))
    end function

    integer function amrmg_set_field(solver, term, field) result(code)
        integer(c_int), value :: solver
        character(*), intent(in) :: term
        integer(c_int), value :: field
        code = c_set_field(solver, c_text(term), field)
    end function

    integer function amrmg_set_boundary(solver, side, value, derivative, equals, data) result(code)
        integer(c_int), value :: solver
        character(*), intent(in) :: side
        real(c_double), value :: value, derivative, equals
        integer(c_int), value :: data
        code = c_set_boundary(solver, c_text(side), value, derivative, equals, data)
    end function
end module
