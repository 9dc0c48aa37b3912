! The model lin for AUTO-07p, with exact derivatives. The states are P, C and Q, and PAR(1) is b.
! PAR(2) is the smaller population, at which a branch of negative equilibria is stopped.

subroutine func(ndim, u, icp, par, ijac, f, dfdu, dfdp)
  implicit none
  integer, intent(in) :: ndim, icp(*), ijac
  double precision, intent(in) :: u(ndim), par(*)
  double precision, intent(out) :: f(ndim)
  double precision, intent(inout) :: dfdu(ndim, ndim), dfdp(ndim, *)
  double precision, parameter :: alpha = 2.75d0, h = 0.75d0, gamma = 0.1d0, q = 0.05d0, d_C = 0.17d0
  double precision, parameter :: N_T = 0.1d0, lam = 0.5d0, d_P = 0.05d0, beta = 0.3d0
  double precision :: P, C, quota, growth, grazing, efficiency, surplus

  P = u(1)
  C = u(2)
  quota = u(3)
  growth = par(1) - lam*P
  grazing = alpha/(h + P)
  efficiency = min(gamma, quota/q)
  surplus = beta*(N_T - q*C - quota*P) - quota

  f = [(growth - d_P - grazing*C)*P, (efficiency*grazing*P - d_C)*C, surplus*growth]
  if (ijac == 0) return

  dfdu(1, :) = [growth - d_P - lam*P - grazing*C*h/(h + P), -grazing*P, 0d0]
  dfdu(2, :) = [efficiency*grazing*C*h/(h + P), efficiency*grazing*P - d_C, merge(grazing*P*C/q, 0d0, quota/q < gamma)]
  dfdu(3, :) = [-beta*quota*growth - lam*surplus, -beta*q*growth, -(beta*P + 1)*growth]
  if (ijac == 1) return

  dfdp(:, 1) = [P, 0d0, surplus]
end subroutine func

subroutine stpnt(ndim, u, par, t)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(inout) :: u(ndim), par(*)
  double precision, intent(in) :: t

  par(1) = 1d-3
  u = [0d0, 0d0, 0.03d0]
end subroutine stpnt

subroutine pvls(ndim, u, par)
  implicit none
  integer, intent(in) :: ndim
  double precision, intent(in) :: u(ndim)
  double precision, intent(inout) :: par(*)

  par(2) = min(u(1), u(2))
end subroutine pvls

! AUTO links against these, and needs them for other kinds of problem only.

subroutine bcnd
end subroutine bcnd

subroutine icnd
end subroutine icnd

subroutine fopt
end subroutine fopt
