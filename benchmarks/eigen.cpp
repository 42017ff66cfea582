// Eigen's QR on a batch of ROWS x COLUMNS matrices of doubles, which lie by rows. eigen.py builds
// it.

#include <Eigen/QR>

using Matrix = Eigen::Matrix<double, ROWS, COLUMNS>;
using Square = Eigen::Matrix<double, ROWS, ROWS>;
using Input = Eigen::Map<const Eigen::Matrix<double, ROWS, COLUMNS, Eigen::RowMajor>>;

// Q and R lie by columns.
extern "C" void full_qr(long batch, const double* A, double* Q, double* R) {
  for (long i = 0; i < batch; ++i) {
    const Eigen::HouseholderQR<Matrix> qr(Input(A + i * ROWS * COLUMNS));
    Eigen::Map<Square>(Q + i * ROWS * ROWS) = Square(qr.householderQ());
    Eigen::Map<Matrix>(R + i * ROWS * COLUMNS) = qr.matrixQR().triangularView<Eigen::Upper>();
  }
}

extern "C" void lstsq(long batch, const double* A, const double* b, double* x) {
  for (long i = 0; i < batch; ++i) {
    const Eigen::ColPivHouseholderQR<Matrix> qr(Input(A + i * ROWS * COLUMNS));
    Eigen::Map<Eigen::Matrix<double, COLUMNS, 1>>(x + i * COLUMNS) =
        qr.solve(Eigen::Map<const Eigen::Matrix<double, ROWS, 1>>(b + i * ROWS));
  }
}
