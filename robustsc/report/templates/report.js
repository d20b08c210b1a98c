"use strict";
// Names reach the page through textContent only, so they stay text.
const data = JSON.parse(document.getElementById("data").textContent);
const svg = document.getElementById("network");
const selector = document.getElementById("scenario");
const sites = data.sites.map(([name, role, open, x, y]) => ({ name, role, open, x, y }));
const crowd = Math.max(...["source", "hub", "market"].map(role => sites.filter(site => site.role === role).length));
const WIDTH = 1000;
const [east, north] = ["x", "y"].map(axis => Math.max(...sites.map(site => site[axis]), 0.05));
const span = Math.min(900 / east, 640 / north);
const HEIGHT = data.mapped ? span * north + 70 : Math.min(Math.max(34 * crowd, 260), 760);
const view = { zoom: 1, x: 0, y: 0 };
svg.setAttribute("viewBox", `0 0 ${WIDTH} ${HEIGHT}`);

function place(site) {
  const [x, y] = data.mapped
    ? [WIDTH / 2 + span * (site.x - east / 2), HEIGHT - 35 - span * site.y]
    : [150 + 700 * site.x, 15 + (HEIGHT - 30) * (1 - site.y)];
  return [view.x + view.zoom * x, view.y + view.zoom * y];
}

function add(tag, attributes, text) {
  const element = svg.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  const holder = tag === "text" ? element : element.appendChild(document.createElementNS(svg.namespaceURI, "title"));
  holder.textContent = text;
}

function outline(role, x, y, r) {
  if (role === "source") return `M${x - r},${y - r}h${2 * r}v${2 * r}h${-2 * r}z`;
  if (role === "hub") return `M${x},${y - 1.3 * r}l${1.3 * r},${1.3 * r}l${-1.3 * r},${1.3 * r}l${-1.3 * r},${-1.3 * r}z`;
  return `M${x - r},${y}a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0`;
}

function drawLegs(legs, points) {
  const largest = Math.max(...legs.map(leg => leg[2]), 1e-9);
  const widest = legs.length > 150 ? 4 : 7;
  for (const [from, to, quantity, kind] of legs) {
    const [[x1, y1], [x2, y2]] = [points[from], points[to]];
    const bend = x1 === x2 ? 0.25 : kind === "stock" ? 0.06 : 0;
    const d = `M${x1},${y1}Q${(x1 + x2) / 2 + bend * (y2 - y1)},${(y1 + y2) / 2 - bend * (x2 - x1)} ${x2},${y2}`;
    const words = `${sites[from].name} → ${sites[to].name}: ${kind === "cut" ? "disrupted" : quantity.toLocaleString("en")}`;
    add("path", { d, class: `leg ${kind}`, "stroke-width": 0.8 + widest * quantity / largest }, words);
  }
}

// A name is written only where it covers no other, so zooming in shows more of them.
function drawNames(points) {
  const taken = [];
  const rank = site => 2 * !site.open + (site.role === "market");
  for (const k of sites.map((site, k) => k).sort((a, b) => rank(sites[a]) - rank(sites[b]))) {
    const site = sites[k];
    if (sites.length > 100 * view.zoom ** 2 && rank(site) > 0) continue;
    const name = site.name.length > 22 ? site.name.slice(0, 21) + "…" : site.name;
    const side = data.mapped || site.role === "hub" ? 0 : site.role === "source" ? -1 : 1;
    const width = 7 * name.length;
    const [x, y] = [points[k][0] + side * (11 + width / 2), points[k][1] + (side ? 4 : -11)];
    if (taken.some(([a, b, w]) => Math.abs(a - x) < (w + width) / 2 && Math.abs(b - y) < 13)) continue;
    taken.push([x, y, width]);
    add("text", { x: x - side * width / 2, y, "text-anchor": ["end", "middle", "start"][side + 1], fill: site.open ? "#222" : "#888" }, name);
  }
}

function draw() {
  const scenario = data.scenarios[selector.selectedIndex];
  const points = sites.map(place);
  const hit = new Set(scenario.hit);
  document.getElementById("facts").textContent = scenario.facts;
  svg.replaceChildren();
  drawLegs(scenario.legs, points);
  const small = Math.max(Math.min(6, (data.mapped ? 1200 : HEIGHT / 2.4) * view.zoom / crowd), 1.5);
  for (const role of ["market", "hub", "source"]) {
    sites.forEach((site, k) => {
      if (site.role !== role) return;
      const state = `${site.open ? "open" : "closed"}${hit.has(k) ? " hit" : ""}`;
      const d = outline(role, ...points[k], role === "market" ? small : 6);
      add("path", { d, class: `site ${state}` }, `${site.name}: ${role}, ${state.replace(" hit", ", disrupted")}`);
    });
  }
  drawNames(points);
}

function move(x, y) {
  view.x = Math.min(0, Math.max(x, WIDTH * (1 - view.zoom)));
  view.y = Math.min(0, Math.max(y, HEIGHT * (1 - view.zoom)));
  draw();
}

function zoom(event, factor) {
  event.preventDefault();
  const at = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  const change = Math.min(Math.max(view.zoom * factor, 1), 40) / view.zoom;
  view.zoom *= change;
  move(at.x - change * (at.x - view.x), at.y - change * (at.y - view.y));
}

selector.addEventListener("change", draw);
svg.addEventListener("wheel", event => event.ctrlKey && zoom(event, event.deltaY < 0 ? 1.25 : 0.8), { passive: false });
svg.addEventListener("dblclick", event => zoom(event, view.zoom > 10 ? 0 : 2));
svg.addEventListener("pointermove", event => {
  const scale = WIDTH / svg.clientWidth;
  if (event.buttons === 1 && view.zoom > 1) move(view.x + scale * event.movementX, view.y + scale * event.movementY);
});
draw();
