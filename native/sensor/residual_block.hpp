// A residual block of the learned sensor's network, in one pass over its state. qptorch/sensors/learned/network.py has
// the same in plain torch.
#pragma once

#include "base/sparse.hpp"

namespace qptorch {

constexpr int kChannelsTogether = 16;  // a block's width is a multiple of this

// Matrices are [inputs, outputs]. The taps weigh a node itself, itself earlier and later, and its neighbours' mean.
struct ResidualBlock {
  const float *taps, *bias, *out;
  int width, dilation;
  const SparseMatrix& neighbours;  // [nodes, nodes]
};

// States are [steps, nodes, shots, width]. A shot's sums run in the same order, wherever it sits in the batch.
void apply_block(const ResidualBlock& block, const float* state, int steps, int64_t shots, float* next_state);

}  // namespace qptorch
