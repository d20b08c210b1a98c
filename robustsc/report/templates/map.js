"use strict";
// Names reach the page through textContent and value only, so they stay text.
const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const svg = byId("network");
const sites = data.sites.map(([name, roles, shape, open, fortified, x, y], index) => (
  { name, roles, shape, open, fortified, x, y, index }
));
const inLayers = data.layout === "layers";
const markets = sites.filter(site => site.shape === "market").length;
// With many markets, each takes the colour of its main supplier, and the last legs fade.
const crowded = markets > 60;
const fewMain = sites.length - markets <= 60;
const COLOURS = ["#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#6a4c9c", "#8c6d31", "#7f9a1e", "#b0306a", "#17a2a8"];
const MOST_ZOOM = 200;
const PRINT_WIDTH = 760;
const bounds = ["x", "y"].map(axis => sites.reduce(
  ([low, high], site) => [Math.min(low, site[axis]), Math.max(high, site[axis])], [Infinity, -Infinity]
));
const columns = new Map();
for (const site of sites) columns.set(site.x, (columns.get(site.x) ?? 0) + 1);
const view = { zoom: 1, x: 0, y: 0 };
let frame, scenario, picked;

function add(parent, tag, attributes = {}, text = "") {
  const element = parent.appendChild(document.createElementNS(svg.namespaceURI, tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text) (tag === "text" ? element : add(element, "title")).textContent = text;
  return element;
}

const ground = add(svg, "g");
for (const [kind, d] of Object.entries(data.outlines)) add(ground, "path", { d, class: kind });
const drawing = add(svg, "g");

// The size in pixels, and how the data's steps map on to them before any zoom.
function fit(available) {
  // A page that is hidden has no width.
  const width = Math.max(available, 240);
  const [across, down] = bounds.map(([low, high]) => Math.max(high - low, data.layout === "map" ? 4800 : 1));
  const margin = inLayers ? Math.min(150, width / 4) : Math.min(60, width / 9);
  const wanted = inLayers ? 42 * Math.max(...columns.values()) : (width - 2 * margin) * down / across + 70;
  const height = Math.min(Math.max(wanted, 280), inLayers ? 700 : Math.min(640, 1.3 * width));
  const scale = [(width - 2 * margin) / across, (height - 70) / down];
  if (!inLayers) scale.fill(Math.min(...scale));
  const [x, y] = [width, height].map((size, k) => size / 2 - scale[k] * (bounds[k][0] + bounds[k][1]) / 2);
  const change = frame ? [width / frame.width, height / frame.height] : [1, 1];
  frame = { width, height, margin, scale, x, y };
  svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
  move(view.x * change[0], view.y * change[1]);
}

// Layers zoom only up and down, since it is the columns that are crowded.
const zoomAcross = () => inLayers ? 1 : view.zoom;
const place = ({ x, y }) => [
  view.x + zoomAcross() * (frame.x + frame.scale[0] * x),
  view.y + view.zoom * (frame.y + frame.scale[1] * y),
];
// The pixels from a site to its neighbours.
const spacing = site => view.zoom * (inLayers ? frame.height / columns.get(site.x) : Math.sqrt(frame.width * frame.height / sites.length) / 2.5);
const inView = ([x, y]) => x > -10 && x < frame.width + 10 && y > -10 && y < frame.height + 10;
const number = value => value.toLocaleString("en", { maximumSignificantDigits: 5 });

function outline(shape, x, y, r) {
  const polygon = points => `M${points.map(([a, b]) => `${x + r * a},${y + r * b}`).join("L")}z`;
  if (shape === "source") return polygon([[-1, -1], [1, -1], [1, 1], [-1, 1]]);
  if (shape === "plant") return polygon([[0, -1.3], [1.25, -0.4], [0.8, 1.1], [-0.8, 1.1], [-1.25, -0.4]]);
  if (shape === "hub") return polygon([[0, -1.3], [1.3, 0], [0, 1.3], [-1.3, 0]]);
  if (shape === "up") return polygon([[0, -1.3], [1.25, 1], [-1.25, 1]]);
  if (shape === "down") return polygon([[0, 1.3], [1.25, -1], [-1.25, -1]]);
  if (shape === "flat") return polygon([[-1.3, -0.55], [1.3, -0.55], [1.3, 0.55], [-1.3, 0.55]]);
  if (shape === "cross") {
    const arm = [[0, -0.5], [0.9, -1.4], [1.4, -0.9]];
    return polygon([arm, arm.map(([a, b]) => [-b, a]), arm.map(([a, b]) => [-a, -b]), arm.map(([a, b]) => [b, -a])].flat());
  }
  return `M${x - r},${y}a${r},${r} 0 1 0 ${2 * r},0a${r},${r} 0 1 0 ${-2 * r},0`;
}

// Neighbours get different colours, which they keep from one scenario to the next.
function colourSuppliers() {
  const suppliers = new Set(data.scenarios.flatMap(each => each.legs.filter(leg => sites[leg[1]].shape === "market").map(leg => sites[leg[0]])));
  const done = [];
  for (const site of suppliers) {
    const room = COLOURS.map(colour => Math.min(...done.filter(other => other.colour === colour).map(other => Math.hypot(other.x - site.x, other.y - site.y))));
    site.colour = COLOURS[room.indexOf(Math.max(...room))];
    done.push(site);
  }
}

function choose() {
  scenario = data.scenarios[byId("scenario").selectedIndex];
  byId("facts").textContent = scenario.facts;
  for (const site of sites) Object.assign(site, { received: 0, sent: 0, supplier: undefined, largest: 0, hit: false, met: scenario.short?.[site.index] });
  for (const index of scenario.hit) sites[index].hit = true;
  for (const [from, to, quantity] of scenario.legs) {
    sites[from].sent += quantity;
    sites[to].received += quantity;
    if (quantity > sites[to].largest) Object.assign(sites[to], { largest: quantity, supplier: sites[from] });
  }
  writeLegend();
}

function describe(site) {
  const state = [site.roles.replaceAll("+", " and "), !site.open && "closed", site.hit && "disrupted", site.fortified && "fortified"];
  return [
    `${site.name}: ${state.filter(Boolean).join(", ")}`,
    site.received && `Receives ${number(site.received)}, ${site.largest < site.received ? "most of all" : "all"} from ${site.supplier.name}`,
    site.sent && `Sends ${number(site.sent)}`,
    site.met && `Only ${site.met} of its demand is met`,
  ].filter(Boolean).join("\n");
}

function writeLegend() {
  const mark = (shape, kind) => ({ d: outline(shape, 12, 6, 5), class: `site ${kind}` });
  const line = kind => ({ d: "M0,6h24", class: `leg ${kind}`, "stroke-width": 3 });
  const has = kind => scenario.legs.some(leg => leg[3] === kind);
  const roles = new Map([...sites].sort((a, b) => isMain(b) - isMain(a)).map(site => [site.shape, site.roles.split("+")[0]]));
  const keys = [
    ...[...roles].map(([shape, role]) => [true, mark(shape, ""), shape === "market" && crowded ? `${role}, in its main supplier's colour` : role]),
    [sites.some(site => !site.open), mark("market", "closed"), "closed"],
    [sites.some(site => site.fortified), mark("source", "fortified"), "fortified"],
    [sites.some(site => site.hit), mark("cross", "hit"), "disrupted"],
    [sites.some(site => site.met && site.open), mark("market", "short"), "under 90% of demand met"],
    [has("flow"), line(crowded ? "trunk" : ""), "flow"],
    [has("stock"), line("stock"), "from emergency stock"],
    [has("lent"), line("lent"), "lent"],
    [has("return"), line("return"), "returns"],
    [has("outside"), line("outside"), "bought outside"],
    [has("cut"), line("cut"), "disrupted link"],
  ];
  byId("legend").replaceChildren();
  for (const [, attributes, words] of keys.filter(key => key[0])) {
    const key = byId("legend").appendChild(document.createElement("span"));
    key.className = "key";
    add(add(key, "svg"), "path", attributes);
    key.append(words);
  }
}

function drawLegs(points) {
  const largest = scenario.legs.reduce((most, leg) => Math.max(most, leg[2]), 1e-9);
  const widest = scenario.legs.length > 150 || frame.width < 500 ? 4 : 7;
  const isLast = leg => crowded && sites[leg[1]].shape === "market";
  for (const leg of [...scenario.legs].sort((a, b) => isLast(b) - isLast(a))) {
    const [from, to, quantity, kind] = leg;
    const [[x1, y1], [x2, y2]] = [points[from], points[to]];
    if (Math.max(x1, x2) < 0 || Math.min(x1, x2) > frame.width || Math.max(y1, y2) < 0 || Math.min(y1, y2) > frame.height) continue;
    // A leg bends where a straight one would run over other sites or hide another leg.
    const skips = inLayers && !crowded && Math.abs(sites[to].x - sites[from].x) * (columns.size - 1) > 1.5 * (bounds[0][1] - bounds[0][0]);
    const bend = inLayers && x1 === x2 ? 0.25 : 0.1 * skips + 0.06 * (kind === "stock");
    const isPicked = picked && [from, to].includes(picked.index);
    add(drawing, "path", {
      d: `M${x1},${y1}Q${(x1 + x2) / 2 + bend * (y2 - y1)},${(y1 + y2) / 2 - bend * (x2 - x1)} ${x2},${y2}`,
      class: `leg ${kind} ${isLast(leg) ? "faint" : crowded ? "trunk" : ""} ${isPicked ? "picked" : ""}`,
      style: isLast(leg) ? `--own: ${sites[from].colour}` : "",
      "stroke-width": kind === "cut" ? 2 : (isLast(leg) ? 0.6 : 1) + widest * quantity / largest,
    }, `${sites[from].name} → ${sites[to].name}: ${kind === "cut" ? "disrupted" : number(quantity)}`);
  }
}

const isMain = site => site.shape !== "market";
// What is most worth seeing is drawn last, and named first.
const rank = site => 8 * (site === picked) + 4 * site.hit + 2 * (site.open && isMain(site)) + site.open;
const radius = site => Math.max(Math.min(
  isMain(site) && site.open ? 6 : 5,
  isMain(site) && fewMain ? 6 : spacing(site) * (inLayers ? 0.45 : 0.22 + 0.2 * isMain(site))
), site.hit ? 4 : 1.2);

function drawSites(shown, points) {
  for (const site of shown) {
    const state = site.hit ? "hit" : !site.open ? "closed" : site.met && !isMain(site) ? "short" : site.fortified ? "fortified" : isMain(site) && crowded ? "main" : "";
    const colour = crowded && (isMain(site) ? site.colour : site.supplier?.colour);
    const d = outline(site.hit ? "cross" : site.shape, ...points[site.index], radius(site));
    add(drawing, "path", { d, class: `site ${state}`, style: colour ? `--own: ${colour}` : "" }, describe(site));
  }
  if (picked) add(drawing, "path", { d: outline("market", ...points[picked.index], 11), class: "ring" });
}

const ruler = document.createElement("canvas").getContext("2d");
ruler.font = `${crowded ? 600 : 400} 12px system-ui, sans-serif`;

function shortened(name, room) {
  const letters = [...name].slice(0, 60);
  if (ruler.measureText(name).width <= room) return name;
  while (letters.length > 1 && ruler.measureText(`${letters.join("")}…`).width > room) letters.pop();
  return `${letters.join("")}…`;
}

// A name is written only where it covers no other, so zooming in shows more of them.
function drawNames(shown, points) {
  const isBusy = site => inLayers ? spacing(site) < 12 : shown.length > frame.width * frame.height / 4000;
  const isWanted = site => !isBusy(site) || rank(site) >= (inLayers ? 4 : 2) || (isMain(site) && fewMain);
  const box = (x, y, width, height) => [x - width / 2, y - height / 2, x + width / 2, y + height / 2];
  const taken = shown.filter(isWanted).map(site => box(...points[site.index], 2 * radius(site), 2 * radius(site)));
  const isFree = ([left, top, right, bottom]) => left > 0 && top > 0 && right < frame.width && bottom < frame.height
    && !taken.some(other => left < other[2] && right > other[0] && top < other[3] && bottom > other[1]);
  for (const site of shown.filter(isWanted).reverse()) {
    const side = inLayers && ["left", "right"][bounds[0].indexOf(site.x)];
    const name = shortened(site.name, side ? frame.margin - 16 : Math.min(180, frame.width / 3));
    const [[x, y], width, gap] = [points[site.index], ruler.measureText(name).width + 2, site === picked ? 13 : radius(site) + 3];
    const around = { above: [x, y - gap - 6], below: [x, y + gap + 6], right: [x + gap + width / 2, y], left: [x - gap - width / 2, y] };
    const spots = side ? [around[side]] : inLayers && spacing(site) < 26 ? [around.right] : Object.values(around);
    const spot = spots.find(([a, b]) => isFree(box(a, b, width, 12)));
    if (!spot) continue;
    taken.push(box(...spot, width, 12));
    add(drawing, "text", { x: spot[0], y: spot[1] + 4, "text-anchor": "middle", class: !site.open ? "closed" : isMain(site) && crowded ? "main" : "" }, name);
  }
}

function draw() {
  const points = sites.map(place);
  const shown = sites.filter(site => inView(points[site.index]))
    .sort((a, b) => isMain(a) - isMain(b) || rank(a) - rank(b));
  ground.setAttribute("transform", `translate(${place({ x: 0, y: 0 })}) scale(${view.zoom * frame.scale[0]})`);
  svg.setAttribute("class", `${data.layout} ${view.zoom > 1 ? "zoomed" : ""}`);
  drawing.replaceChildren();
  drawLegs(points);
  drawSites(shown, points);
  drawNames(shown.sort((a, b) => rank(a) - rank(b) || a.sent + a.received - b.sent - b.received), points);
  byId("picked").hidden = !picked;
  byId("picked").textContent = picked ? describe(picked) : "";
}

function move(x, y) {
  view.x = Math.min(0, Math.max(x, frame.width * (1 - zoomAcross())));
  view.y = Math.min(0, Math.max(y, frame.height * (1 - view.zoom)));
}

function zoom(factor, [x, y] = [frame.width / 2, frame.height / 2]) {
  const change = Math.min(Math.max(view.zoom * factor, 1), MOST_ZOOM) / view.zoom;
  view.zoom *= change;
  move(x - change * (x - view.x), y - change * (y - view.y));
}

function find(name) {
  picked = sites.find(site => site.name === name) ?? sites.find(site => site.name.toLowerCase() === name.toLowerCase());
  if (!picked) return;
  zoom(Math.max(Math.sqrt(sites.length / 30), view.zoom) / view.zoom);
  const [x, y] = place(picked);
  move(view.x + frame.width / 2 - x, view.y + frame.height / 2 - y);
}

function pick([x, y]) {
  const distances = sites.map(place).map(([a, b], k) => Math.hypot(a - x, b - y) - radius(sites[k]));
  const least = distances.reduce((a, b) => Math.min(a, b));
  picked = least < 14 ? sites[distances.indexOf(least)] : undefined;
}

function pointOf(event) {
  const { x, y } = new DOMPoint(event.clientX, event.clientY).matrixTransform(svg.getScreenCTM().inverse());
  return [x, y];
}

// The fingers, or the mouse, that are down. One drags, and two pinch.
const pointers = new Map();
let travelled = 0;

function follow(event) {
  if (!pointers.has(event.pointerId)) return false;
  const [before, now] = [pointers.get(event.pointerId), pointOf(event)];
  const other = [...pointers].find(([id]) => id !== event.pointerId)?.[1];
  const apart = point => Math.max(Math.hypot(point[0] - other[0], point[1] - other[1]), 1);
  pointers.set(event.pointerId, now);
  travelled += Math.hypot(now[0] - before[0], now[1] - before[1]);
  if (other) zoom(apart(now) / apart(before), other);
  else move(view.x + now[0] - before[0], view.y + now[1] - before[1]);
}

// After each handler the map is drawn again, unless the handler returns false.
function on(target, type, handler) {
  target.addEventListener(type, event => handler(event) === false || draw(), { passive: false });
}

on(byId("scenario"), "change", choose);
on(byId("find"), "input", event => find(event.target.value));
on(byId("closer"), "click", () => zoom(2));
on(byId("farther"), "click", () => zoom(0.5));
on(byId("all"), "click", () => zoom(0));
on(svg, "dblclick", event => zoom(2, pointOf(event)));
on(svg, "wheel", event => {
  if (!event.ctrlKey) return false;
  event.preventDefault();
  zoom(event.deltaY < 0 ? 1.25 : 0.8, pointOf(event));
});
on(svg, "pointerdown", event => {
  svg.setPointerCapture(event.pointerId);
  pointers.set(event.pointerId, pointOf(event));
  travelled = 0;
  return false;
});
on(svg, "pointermove", follow);
on(svg, "pointerup", event => {
  pointers.delete(event.pointerId);
  if (travelled < 5) pick(pointOf(event));
});
on(svg, "pointercancel", event => pointers.delete(event.pointerId));
on(window, "resize", () => fit(matchMedia("print").matches ? PRINT_WIDTH : svg.clientWidth));
on(window, "beforeprint", () => fit(PRINT_WIDTH));
on(window, "afterprint", () => fit(svg.clientWidth));

for (const site of sites) byId("names").appendChild(document.createElement("option")).value = site.name;
if (crowded) colourSuppliers();
choose();
fit(svg.clientWidth);
draw();
