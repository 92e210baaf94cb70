! The little of `use mpi` that the example needs, over MPICH's C library: the MPICH wheel has no Fortran bindings.
module mpi
    use, intrinsic :: iso_c_binding
    implicit none
    integer, parameter :: MPI_COMM_WORLD = int(z'44000000')
    interface
        integer(c_int) function c_init(argc, argv) bind(c, name="MPI_Init")
            import
            type(c_ptr), value :: argc, argv
        end function
        integer(c_int) function c_rank(comm, rank) bind(c, name="MPI_Comm_rank")
            import
            integer(c_int), value :: comm
            integer(c_int) :: rank
        end function
        integer(c_int) function c_size(comm, ranks) bind(c, name="MPI_Comm_size")
            import
            integer(c_int), value :: comm
            integer(c_int) :: ranks
        end function
        integer(c_int) function c_finalize() bind(c, name="MPI_Finalize")
            import
        end function
    end interface
contains
    subroutine MPI_Init(status)
        integer :: status
        status = c_init(c_null_ptr, c_null_ptr)
    end subroutine
    subroutine MPI_Comm_rank(comm, rank, status)
        integer :: comm, rank, status
        status = c_rank(comm, rank)
    end subroutine
    subroutine MPI_Comm_size(comm, ranks, status)
        integer :: comm, ranks, status
        status = c_size(comm, ranks)
    end subroutine
    subroutine MPI_Finalize(status)
        integer :: status
        status = c_finalize()
    end subroutine
end module
