// The losses, point by point. torch_fullqr/_fit/linear/losses.py is the same in torch, and explains
// them.
#pragma once

#include "fit/functions.h"
#include "fit/team.h"

namespace fullqr::FULLQR_TARGET {

// Near a model value, the loss changes as (residual - root * change)^2 does.
template <class V>
struct Quadratic {
  V root, residual;
};

template <LossKind loss>
struct Robust {
  double scale;

  template <class V>
  FULLQR_FN V value(V y, V model, V weight) const {
    const V one = constant<V>(1), e = weighted(weight, y - model) * constant<V>(1 / scale);
    if constexpr (loss == LossKind::soft_l1) {
      const V inverse = Arithmetic<V>::rsqrt(one + e * e);
      return 2 * e * (e * inverse) / (one + inverse);
    }
    if constexpr (loss == LossKind::huber) return select(abs(e) > one, 2 * abs(e) - one, e * e);
    return log_of_1_plus(e * e);
  }

  template <class V>
  FULLQR_FN Quadratic<V> expand(V y, V model, V weight, V safe_share) const {
    const V one = constant<V>(1), r = weighted(weight, y - model), e = r * constant<V>(1 / scale);
    const V t = one + e * e;
    if constexpr (loss == LossKind::cauchy) {
      const V u = max(2 - t, safe_share * t), inverse = Arithmetic<V>::rsqrt(u);
      return {weight * u * inverse * abs2(Arithmetic<V>::rsqrt(t)), r * inverse};
    } else {
      // The reciprocals of rho', and of the curvature as a part of that.
      const V softening = loss == LossKind::huber ? max(abs(e), one) : t * Arithmetic<V>::rsqrt(t);
      const V stiffness = loss == LossKind::huber ? select(abs(e) <= one, one, one / safe_share)
                                                  : min(t, one / safe_share);
      const V root = Arithmetic<V>::rsqrt(softening * stiffness);
      return {weight * root, r * root * stiffness};
    }
  }

  // A point to expand at, where `model` will not do.
  template <class V>
  static FULLQR_FN V repaired(V y, V model) {
    return select(is_finite(model), model, y);
  }

  template <class V>
  static FULLQR_FN FlagOf<V> is_impossible(V, V) {
    return everywhere<V>(false);
  }
};

struct Poisson {
  static constexpr double scale = 1;
  bool exact;  // makes the loss infinite where it would be continued below `least`

  template <class V>
  static constexpr double least = is_single<V> ? 0x1p-100 : 0x1p-900;
  template <class V>
  static constexpr double softness = is_single<V> ? 0x1p-17 : 0x1p-32;

  template <class V>
  FULLQR_FN V value(V y, V model, V weight) const {
    const V one = constant<V>(1), floor = constant<V>(least<V>), negative = min(model, V{});
    const V ratio = max(model, floor) / y;
    const V shortfall = exact ? constant<V>(INFINITY) : one - model * constant<V>(1 / least<V>);
    const V counted =
        ratio - one - Functions<V>::log(ratio) + select(model < floor, shortfall, V{});
    const V empty = 2 * model + negative * negative * constant<V>(1 / softness<V>);
    return weighted(weight, select(y > V{}, 2 * y * counted, empty + y));
  }

  template <class V>
  FULLQR_FN Quadratic<V> expand(V y, V model, V weight, V safe_share) const {
    const auto counted = y > V{};
    const V mean = max(model, select(counted, constant<V>(least<V>), constant<V>(softness<V>)));
    const V negative = select(counted, V{}, min(model, V{}));
    const V variance = select(negative < V{}, mean, max(y, safe_share * mean));
    const V inverse = weight * Arithmetic<V>::rsqrt(variance);
    return {variance * inverse * abs2(Arithmetic<V>::rsqrt(mean)), (y - mean - negative) * inverse};
  }

  template <class V>
  static FULLQR_FN V repaired(V y, V model) {
    const auto usable = is_finite(model) & ((model > V{}) | (y == V{}));
    return select(usable, model, max(y, constant<V>(1)));
  }

  template <class V>
  static FULLQR_FN FlagOf<V> is_impossible(V y, V model) {
    return (y > V{}) & (model < V{});
  }
};

// Calls f with the loss, which is not the linear one.
template <class F>
FULLQR_FN auto with_loss(LossKind loss, double scale, bool exact, F f) {
  if (loss == LossKind::soft_l1) return f(Robust<LossKind::soft_l1>{scale});
  if (loss == LossKind::huber) return f(Robust<LossKind::huber>{scale});
  if (loss == LossKind::cauchy) return f(Robust<LossKind::cauchy>{scale});
  return f(Poisson{exact});
}

}  // namespace fullqr::FULLQR_TARGET
