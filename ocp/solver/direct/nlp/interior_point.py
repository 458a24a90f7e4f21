from __future__ import annotations

import os
import numpy as np

from ocp.numerics.arrays import Array
from ocp.runtime import deadline
from ocp.solver.direct.nlp.condensing import Condensed
from ocp.solver.direct.transcription.staged_nlp import Multipliers, StagedNlp
import json
O=dict(mu0=0.1,reg=1e-8,regmu=0,floor=1e-2,curve=1,mu_warm=1e-6,corr=1,trace=0,push=1e-2,lag=1,smin=0.0,reset=1,cap=0,thmax=1,ls0=0,sameal=0)
O.update(json.loads(os.environ.get('O','{}')))

def _reach(values, changes, keep):
    return 1 / max(1.0, float((-changes / values).max(initial=0)) / keep)

def solve(nlp: StagedNlp, warm: bool, budget: int, final=1e-10):
    newton = Condensed(nlp)
    w, size, om, eq = nlp.start(), nlp.size, nlp.weights, nlp.equal
    iq = ~eq
    oi = om[iq]
    total = max(oi.sum(), 1e-300)
    positive = np.zeros(len(w), bool)
    if nlp.setup.positive is not None and O['curve']:
        positive[:size] = np.tile(nlp.setup.positive[nlp.active], nlp.n * nlp.degree)
    soft = np.zeros(len(om), bool); soft[: nlp.bound_rows.start] = True
    half = (nlp.high - nlp.low) / 4
    if warm:
        mu = O['mu_warm']
        lam, y = nlp.carried()
        at = nlp.evaluate(w)
        g = nlp.differentiate(at, Multipliers(lam, y)).gradient[size:]
        y[nlp.bound_rows] = np.maximum(-g[nlp.bounded] * nlp.signs, 0) * (at.rows[nlp.bound_rows] > -1e-3)
        a = np.maximum(-at.rows, 0) - y / om
        s = np.where(a > 0, (a + np.sqrt(a * a + 4 * mu)) / 2, 2 * mu / (np.sqrt(a * a + 4 * mu) - a))
        room = np.zeros((2, nlp.variables))
        room[(nlp.signs > 0).astype(int), nlp.bounded] = np.minimum(s[nlp.bound_rows], np.sqrt(mu))
        w[size:] = np.clip(w[size:], nlp.low + np.minimum(room[0], half), nlp.high - np.minimum(room[1], half))
        at = nlp.evaluate(w)
        s = np.where(soft, s, -at.rows) * iq
    else:
        mu = O['mu0']
        push = np.minimum(O['push'], half)
        w[size:] = np.clip(w[size:], nlp.low + push, nlp.high - push)
        at = nlp.evaluate(w)
        lam, y = np.zeros_like(at.defects), np.zeros(len(om))
        s = np.where(soft, np.maximum(np.abs(at.rows), O['push']), -at.rows) * iq
    y[iq] = mu * oi / s[iq]
    qw = nlp.rule.weights[1:, None]

    def infeasibility(at, s):
        return float((np.abs(at.defects) * qw).sum() + np.abs(at.rows + s) @ om)

    theta = infeasibility(at, s)
    if not np.isfinite(theta + at.objective):
        return 'nan', w, Multipliers(lam, y), 0, False
    theta_max = max(O['thmax'], 10 * theta)
    last_damping, short, history, length, dampings = 0.0, 0, [], 1.0, []
    least_damping = 0
    for it in range(budget + 1):
        deadline.remaining()
        slopes = nlp.differentiate(at, Multipliers(lam, y))
        g, r = slopes.gradient, at.rows + s
        gap = float(s @ y)
        dual = float(np.abs(g[size:]).sum() + np.abs(g[:size]) @ np.minimum(np.abs(w[:size]) + 1e-3, 1))
        primal = max(np.abs(at.defects).max(), np.abs(r).max(initial=0))
        if O['trace']:
            print(f'{it:3} f={at.objective:.10g} th={theta:.1e} pr={primal:.1e} du={dual:.1e} gap={gap/total:.1e} mu={mu:.1e} damp={dampings[-1:]} len={length:.1e} ymax={np.abs(y).max(initial=0):.1e}', end=' ')
        if it and gap <= 3 * final * total and primal <= 1e-8 and dual <= 1e-6:
            return 'ok', w, Multipliers(lam, y), it, any(dampings[-3:])
        if it == budget:
            break
        reg = soft * max(O['reg'], O['regmu']*mu) / om
        ratio = np.zeros(len(om)); ratio[iq] = s[iq] / y[iq]
        weights = 1 / (ratio + reg)
        try:
            newton.linearise(slopes)
        except np.linalg.LinAlgError:
            return 'singular', w, Multipliers(lam, y), it, True
        newton.weigh(weights)
        damping = least_damping
        if not damping and len(dampings) >= 2 and dampings[-1] and dampings[-2] and last_damping > 1e-9: damping = last_damping / 4
        while not newton.factor(damping):
            damping = damping * (8 if last_damping else 100) if damping else (max(last_damping / 4, 1e-10) if last_damping else 1e-4)
            if damping > 1e10:
                return 'curvature', w, Multipliers(lam, y), it, True
        last_damping = damping or last_damping
        dampings.append(damping)

        def direction(target):
            e = at.rows.copy()
            e[iq] += target / y[iq]
            dw, dl = newton.solve(g + nlp.row_gradient(slopes, weights * e), at.defects)
            moved = nlp.row_changes(slopes, dw)
            dy = weights * (e + moved)
            return dw, dl, dy, (reg * dy - r - moved) * iq

        si, yi = s[iq], y[iq]
        targets = [0.0]
        if len(oi):
            _, _, dy, ds = direction(0.0)
            ds, dy = ds[iq], dy[iq]
            ap, ad = _reach(si, ds, 1), _reach(yi, dy, 1)
            sigma = ((si + ap * ds) @ (yi + ad * dy) / gap) ** 3
            mean = gap / total
            mu = max(min(max(sigma, O['smin']), 1) * mean, min(mean/2, O['floor'] * max(min(dual,1e3*dual**2), theta)), final)
            mu = min(mu, O['mu0']*10)
            targets = [mu * oi - ap * ad * ds * dy] * O['corr'] + [mu * oi]
        keep = max(0.99, 1 - max(mu, 1e-5))
        barrier = float(oi @ np.log(si))
        phi = at.objective - mu * barrier
        accepted = False
        for target in targets:
            dw, dl, dy, ds = direction(target)
            length = _reach(si, ds[iq], keep)
            step = np.abs(dw[:size]).max()
            if O['cap']: length = min(length, O['cap'] / max(step, 1e-300))
            for tries in range(12 if target is targets[-1] else 1):
                trial = w + length * dw
                if length * step > 1e-2:
                    falls = positive & (dw < 0) & (w > 0)
                    trial[falls] = w[falls] * np.exp(np.maximum(length * dw[falls] / w[falls], -5))
                new = nlp.evaluate(trial)
                st = s + length * ds
                if O['reset']: st = np.where(soft & iq, np.maximum(st, -new.rows), st)
                th = infeasibility(new, st)
                ph = new.objective - mu * float(oi @ np.log(st[iq]))
                noise = 1e-13 * max(1, abs(phi))
                if np.isfinite(th + ph) and th <= theta_max:
                    ok = all(th <= (1 - 1e-5) * t or ph <= f - mu * b - 1e-5 * t + noise for t, f, b in [*history[-4:], (theta, at.objective, barrier)])
                    if not ok and O['lag'] and th < 1e-3:
                        ln, yn = lam + length * dl, y + length * dy
                        ok = ph + (ln * new.defects).sum() + yn @ (new.rows + st) <= phi + (ln * at.defects).sum() + yn @ r + noise
                    if ok or (th < 1e-8 and abs(ph - phi) < 1e-9):
                        accepted = True
                        break
                length /= 2.5
            if accepted:
                break
        if O['trace']: print(f'step={step:.1e} tries={tries} {target is targets[-1]}')
        if not accepted:
            least_damping = max(100 * damping, 1e-2); history = []
            short += 3
            if short > 8:
                return 'search', w, Multipliers(lam, y), it, True
            continue
        least_damping = 0 if tries < 3 else max(damping * 4, 1e-4)
        if th < theta and ph > phi: history.append((theta, at.objective, barrier))
        short = short + 1 if length < 1e-3 else 0
        if short > 8:
            return 'stalled', w, Multipliers(lam, y), it, True
        ad = _reach(yi, dy[iq], keep)
        if O['sameal']: ad = min(ad, length)
        w, s, at, theta = trial, st, new, th
        lam = lam + length * dl
        y = y + np.where(eq, length, ad) * dy
        y[iq] = np.clip(y[iq], 1e-8 * mu * oi / s[iq], 1e8 * mu * oi / s[iq])
    return 'budget', w, Multipliers(lam, y), budget, True
