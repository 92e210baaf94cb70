! An MPI host in Fortran. Each rank owns one slab of a grid, with two ghost cells, and diffuses two species in one
! call: -div(k grad u) = 2 with u = 0 at both ends of x, so that u = x*(1 - x)/k, with the flux 2*x - 1.
!
!     mpifort examples/host_in_fortran.f90 $(amrmg config build --build) -o host
!     mpirun -n 2 ./host
program host
    use, intrinsic :: iso_c_binding
    use mpi
    use amrmg
    implicit none
    integer, parameter :: width = 9, height = 8, ghosts = 2, species = 2
    real(c_double), target, dimension(-ghosts:width - 1 + ghosts, -ghosts:height - 1 + ghosts, species) :: u, source, k
    real(c_double), target :: x_flux(0:width, 0:height - 1, species), y_flux(0:width - 1, 0:height, species)
    integer, dimension(species) :: u_fields, source_fields, k_fields, flux_fields
    integer :: rank, ranks, mesh, solver, status, i, n
    real(c_double) :: x, error

    call MPI_Init(status)
    call MPI_Comm_rank(MPI_COMM_WORLD, rank, status)
    call MPI_Comm_size(MPI_COMM_WORLD, ranks, status)
    call check(amrmg_mesh_create(MPI_COMM_WORLD, 2, [0d0, 0d0], [1d0, 1d0], [width*ranks, height], [0, 1], &
                                 "cartesian", [2, 2], 1, [ranks], &
                                 [(n*width, 0, (n + 1)*width - 1, height - 1, n=0, ranks - 1)], &
                                 [(n, n=0, ranks - 1)], mesh))
    u = 0
    source = 2
    do n = 1, species
        k(:, :, n) = n
        u_fields(n) = bound(c_loc(u(-ghosts, -ghosts, n)))
        source_fields(n) = bound(c_loc(source(-ghosts, -ghosts, n)))
        k_fields(n) = bound(c_loc(k(-ghosts, -ghosts, n)))
        call check(amrmg_field_create(mesh, 1, 0, AMRMG_FORTRAN_ORDER, flux_fields(n)))
        call check(amrmg_field_bind(flux_fields(n), 0, rank, 0, c_loc(x_flux(0, 0, n))))
        call check(amrmg_field_bind(flux_fields(n), 0, rank, 1, c_loc(y_flux(0, 0, n))))
    end do

    call check(amrmg_solver_create(mesh, solver))
    call check(amrmg_set_boundary(solver, "x", 1d0, 0d0, 0d0, AMRMG_NONE))
    call check(amrmg_solve_species(solver, species, u_fields, source_fields, k_fields, flux_fields))

    error = 0
    do n = 1, species
        do i = 0, width - 1
            x = (rank*width + i + 0.5d0)/(width*ranks)
            error = max(error, maxval(abs(u(i, 0:height - 1, n) - x*(1 - x)/n)))
            error = max(error, maxval(abs(x_flux(i, :, n) + x_flux(i + 1, :, n) - 2*(2*x - 1))))
        end do
    end do
    print '(a, i0, a, es9.2)', "error on rank ", rank, ": ", error
    status = amrmg_set_option(solver, "rtl", "1e-8")
    if (rank == 0) print '(2a)', "message: ", amrmg_last_error()

    call check(amrmg_free(solver))
    call MPI_Finalize(status)

contains

    integer function bound(data) result(field)
        type(c_ptr), intent(in) :: data
        call check(amrmg_field_create(mesh, 0, ghosts, AMRMG_FORTRAN_ORDER, field))
        call check(amrmg_field_bind(field, 0, rank, AMRMG_CELLS, data))
    end function

    subroutine check(code)
        integer, intent(in) :: code
        if (code /= AMRMG_SUCCESS) error stop amrmg_last_error()
    end subroutine
end program
