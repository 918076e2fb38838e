// Prints each test's name before it runs, so that the last name also explains a sanitizer's report.
#include "harness.hpp"

int main() {
  using namespace qptorch::test;
  for (const Test& test : all_tests) {
    std::puts(test.name), std::fflush(stdout);
    generator.seed(1);
    test.run();
  }
  std::puts("clean");
}
