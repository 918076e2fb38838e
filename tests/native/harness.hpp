// TEST(name) { ... } defines a test that main.cpp runs. A CHECK that fails names the test and the line, and exits.
#pragma once

#include <cmath>
#include <cstdio>
#include <cstdlib>
#include <random>
#include <vector>

namespace qptorch::test {

struct Test {
  const char* name;
  void (*run)();
};

inline std::vector<Test> all_tests;
inline std::mt19937 generator;  // seeded anew for each test

inline int below(int bound) { return generator() % bound; }
inline bool is_close(float a, float b) { return std::abs(a - b) < 1e-3f; }

inline void require(bool condition, const char* what) {
  if (!condition) std::printf("failed: %s\n", what), std::exit(1);
}

}  // namespace qptorch::test

#define TEST(name)                                                          \
  void name();                                                              \
  const bool name##_is_listed = (all_tests.push_back({#name, name}), true); \
  void name()

#define QUOTE(text) #text
#define QUOTE_VALUE(macro) QUOTE(macro)
#define CHECK(...) require(bool(__VA_ARGS__), __FILE__ ":" QUOTE_VALUE(__LINE__) ": " #__VA_ARGS__)
