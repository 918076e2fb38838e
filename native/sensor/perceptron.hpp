// The sensor's network, one shot to a vector lane.
#pragma once

#include "base/memory.hpp"
#include "base/simd.hpp"

namespace qptorch {

struct Layer {
  const float* weights;  // [rounds, inputs + 1, outputs], with the bias last
  int inputs, outputs;
};

class Perceptron {
 public:
  void open(const std::vector<Layer>& layers, int round) {
    layers_ = &layers;
    int widest = layers[0].inputs;
    for (const Layer& layer : layers) widest = std::max(widest, layer.outputs);
    for (auto& values : activations_) grow(values, widest);
    weights_.resize(layers.size());
    for (size_t depth = 0; depth < layers.size(); ++depth) {
      const Layer& layer = layers[depth];
      const int size = (layer.inputs + 1) * layer.outputs;
      weights_[depth].resize(size);
      for (int first = 0, count; (count = std::min(kLanes, size - first)) > 0; first += kLanes)
        store(&weights_[depth][first], shortened(load(layer.weights + round * size + first, count)), count);
    }
  }

  Floats* inputs() { return activations_[0].data(); }

  const Floats* outputs() {
    Floats *from = activations_[0].data(), *to = activations_[1].data();
    for (size_t depth = 0; depth < layers_->size(); ++depth) {
      const Layer& layer = (*layers_)[depth];
      for (int i = 0; i < layer.inputs; ++i) from[i] = shortened(depth ? max(from[i], Floats{}) : from[i]);
      const float* const weights = weights_[depth].data();
      int done = apply<kWideTile>(weights, layer, from, to, 0);
      done = apply<4>(weights, layer, from, to, done);
      apply<1>(weights, layer, from, to, done);
      std::swap(from, to);
    }
    return from;
  }

 private:
  static constexpr int kWideTile = kLanes == 16 ? 24 : 12;  // as many sums as the registers hold

  // Computes whole tiles of outputs from `first` on, and returns the first output that is left.
  template <int kTile>
  static int apply(const float* weights, const Layer& layer, const Floats* inputs, Floats* outputs, int first) {
    for (; first + kTile <= layer.outputs; first += kTile) {
      Floats sums[kTile];
#pragma GCC unroll 24
      for (int o = 0; o < kTile; ++o) sums[o] = splat(weights[layer.inputs * layer.outputs + first + o]);
      for (int i = 0; i < layer.inputs; ++i) {
        const float* const row = weights + i * layer.outputs + first;
#pragma GCC unroll 24
        for (int o = 0; o < kTile; ++o) sums[o] = multiply_add(row[o], inputs[i], sums[o]);
      }
#pragma GCC unroll 24
      for (int o = 0; o < kTile; ++o) outputs[first + o] = sums[o];
    }
    return first;
  }

  const std::vector<Layer>* layers_ = nullptr;
  std::vector<std::vector<float>> weights_;  // of the round, for each layer
  HugeVector<Floats> activations_[2];
};

}  // namespace qptorch
