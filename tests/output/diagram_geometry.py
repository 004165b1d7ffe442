"""Checks on a drawing that read only its SVG, and share no code with the layout."""

import itertools
import re
import xml.etree.ElementTree as ET

import numpy as np


def groups(svg, *classes):
    return [g for g in ET.fromstring(svg).iterfind("{*}g") if g.get("class") in classes]


def titles(svg, *classes):
    return [g.findtext("{*}title") for g in groups(svg, *classes)]


def texts(svg):
    return [text.text for text in ET.fromstring(svg).iterfind(".//{*}text")]


def arrows(svg):
    return groups(svg, "loading", "weight", "path", "covariance", "variance")


def shape(group):
    """Centre, half-size, and whether it is an oval."""
    if (oval := group.find("{*}ellipse")) is not None:
        numbers = np.array([float(oval.get(key)) for key in ("cx", "cy", "rx", "ry")])
        return numbers[:2], numbers[2:], True
    numbers = np.array([float(group.find("{*}rect").get(k)) for k in ("x", "y", "width", "height")])
    return numbers[:2] + numbers[2:] / 2, numbers[2:] / 2, False


def nodes(svg):
    return {g.findtext("{*}title"): shape(g) for g in groups(svg, "node")}


def _points(text):
    return np.array(re.findall(r"(-?[\d.]+),(-?[\d.]+)", text), dtype=float)


def course(arrow):
    data = arrow.find("{*}path").get("d")
    p, t = _points(data), np.linspace(0, 1, 200)[:, None]
    if "L" in data:
        return p[0] + t * (p[1] - p[0])
    weights = np.hstack([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3])
    return np.vstack([weights @ p[i : i + 4] for i in range(0, len(p) - 1, 3)])


def _inside(points, figure, margin):
    centre, half, oval = figure
    scaled = abs(points - centre) / (half + margin)
    return (np.hypot(*scaled.T) if oval else scaled.max(axis=1)) < 1


def faults(svg):
    """Everything that overlaps, leaves the page, or does not touch what it should."""
    root, found = ET.fromstring(svg), []
    page = np.array([float(root.get("width")), float(root.get("height"))])
    placed = nodes(svg)
    labels = [(g.findtext("{*}text"), shape(g)) for g in groups(svg, "estimate")]
    boxes = [*placed.items(), *labels]
    for (a, (p, p_half, _)), (b, (q, q_half, _)) in itertools.combinations(boxes, 2):
        if abs(p[0] - q[0]) < p_half[0] + q_half[0] and abs(p[1] - q[1]) < p_half[1] + q_half[1]:
            found.append(f"{a} overlaps {b}")
    found += [f"{n} is off the page" for n, (c, h, _) in boxes if any(c < h) or any(c + h > page)]
    for arrow in arrows(svg):
        title, points = arrow.findtext("{*}title"), course(arrow)
        if (points < 0).any() or (points > page).any():
            found.append(f"{title} is off the page")
        found += [f"{title} enters {n}" for n, s in placed.items() if _inside(points, s, -1).any()]
        source, _, target = title.split()[:3]
        tips = [_points(head.get("points"))[:1] for head in arrow.iterfind("{*}polygon")]
        for name, end in ((target, tips[0]), (source, tips[1] if tips[1:] else points[:1])):
            if not _inside(end, placed[name], 1)[0] or _inside(end, placed[name], -1)[0]:
                found.append(f"{title} misses {name}")
    return found
