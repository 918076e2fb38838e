// A priority queue for times that never run backwards: a ring of buckets, and two levels of bits to skip empty ones.
#pragma once

#include <vector>

#include "matching/ticks.hpp"

namespace qptorch {

// No entry is earlier than `now`. One that is under kBuckets ahead is in the bucket of its time, and a later one is
// filed again when its bucket comes up. Entries are never removed, so callers must skip those that are out of date.
// Within a bucket, the last to be filed comes first.
class EventQueue {
 public:
  void restart() {
    for (; used_words_; used_words_ &= used_words_ - 1) used_[__builtin_ctzll(used_words_)] = 0;
    entries_.clear();
    now_ = 0;
  }

  Ticks now() const { return now_; }

  void push(Ticks time, int32_t subject) {
    entries_.push_back({time, subject, -1});
    file(entries_.size() - 1);
  }

  // Moves to the next entry. False if there is none before `limit`.
  bool pop(Ticks limit, int32_t& subject) {
    while (used_words_) {
      const int bucket = next_bucket();
      const Ticks time = now_ + ((bucket - now_) & (kBuckets - 1));
      if (time >= limit) return false;
      now_ = time;
      const int32_t index = heads_[bucket];
      if ((heads_[bucket] = entries_[index].next) < 0 && !(used_[bucket / 64] &= ~bit(bucket % 64)))
        used_words_ &= ~bit(bucket / 64);
      subject = entries_[index].subject;
      if (entries_[index].time == now_) return true;
      file(index);
    }
    return false;
  }

 private:
  static constexpr int kBuckets = 64 * 64;

  struct Entry {
    Ticks time;
    int32_t subject, next;  // `next` is the following entry of its bucket, or -1
  };

  static uint64_t bit(int place) { return uint64_t{1} << place; }

  // An entry beyond the ring waits at its far end.
  void file(int32_t index) {
    const int bucket = std::min(entries_[index].time, now_ + kBuckets - 1) & (kBuckets - 1);
    entries_[index].next = used_[bucket / 64] & bit(bucket % 64) ? heads_[bucket] : -1;
    heads_[bucket] = index;
    used_[bucket / 64] |= bit(bucket % 64);
    used_words_ |= bit(bucket / 64);
  }

  int next_bucket() const {
    const int start = now_ & (kBuckets - 1);
    if (const uint64_t here = used_[start / 64] >> start % 64) return start + __builtin_ctzll(here);
    const uint64_t later = used_words_ & ~uint64_t{1} << start / 64;
    const int word = __builtin_ctzll(later ? later : used_words_);
    return word * 64 + __builtin_ctzll(used_[word]);
  }

  std::vector<Entry> entries_;
  int32_t heads_[kBuckets];                  // a head has a meaning only while its bucket's bit is set
  uint64_t used_[64] = {}, used_words_ = 0;  // a bit for each bucket with entries, and for each word with such a bit
  Ticks now_ = 0;
};

}  // namespace qptorch
