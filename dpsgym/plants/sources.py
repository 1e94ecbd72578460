"""The papers that the plants come from."""

SHANG = (
    "H. Shang, *Characteristic-based Control of Distributed Parameter Systems* "
    "(PhD thesis, University of Alberta, 2003)"
)
MUNUSAMY = (
    "S. Munusamy, S. Narasimhan and N. S. Kaisare, *Order reduction and control of hyperbolic, "
    "countercurrent distributed parameter systems using method of characteristics* (2013)"
)
TAWAI = (
    "A. Tawai and C. Panjapornpon, *Nonlinear Model-Based Control for Parabolic Partial "
    "Differential Equations Systems* (2007)"
)
POURKARGAR = (
    "D. B. Pourkargar and A. Armaou, *Adaptive Control of Chemical Distributed Parameter Systems*"
)
GARCIA = (
    "M. R. García, C. Vilas, L. O. Santos and A. A. Alonso, *A robust multi-model predictive "
    "controller for distributed parameter systems* (Journal of Process Control 22, 2012)"
)
BHAN = "L. Bhan, Y. Bian, M. Krstic and Y. Shi, *PDE Control Gym*"
