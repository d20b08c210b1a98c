// The drawing of the scenario that is chosen, and the controls that move it.
const svg = byId("network");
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
let frame, picked, notFound;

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
  const suppliers = new Set(legs.filter(leg => leg.to.shape === "market").map(leg => leg.from));
  const done = [];
  for (const site of suppliers) {
    const room = COLOURS.map(colour => Math.min(...done.filter(other => other.colour === colour).map(other => Math.hypot(other.x - site.x, other.y - site.y))));
    site.colour = COLOURS[room.indexOf(Math.max(...room))];
    done.push(site);
  }
}

function show() {
  choose();
  writeLegend();
}

function describe(site) {
  const state = [site.roles.replaceAll("+", " and "), !site.open && "closed", site.fortified && "fortified"];
  return [
    `${site.name}: ${state.filter(Boolean).join(", ")}`,
    ...site.failures,
    site.received && `Receives ${number(site.received)}, ${site.largest < site.received ? "most of all" : "all"} from ${site.supplier.name}`,
    site.sent && `Sends ${number(site.sent)}`,
    site.short && `It ${site.short}`,
  ].filter(Boolean).join("\n");
}

function writeLegend() {
  const mark = (shape, kind) => ({ d: outline(shape, 12, 6, 5), class: `site ${kind}` });
  const line = kind => ({ d: "M0,6h24", class: `leg ${kind}`, "stroke-width": 3 });
  const has = kind => legs.some(leg => leg.kind === kind && leg.quantity);
  const plain = isChanged() ? "same" : "";
  const roles = new Map([...sites].sort((a, b) => isMain(b) - isMain(a)).map(site => [site.shape, site.roles.split("+")[0]]));
  const keys = [
    ...[...roles].map(([shape, role]) => [true, mark(shape, ""), shape === "market" && crowded ? `${role}, in its main supplier's colour` : role]),
    [sites.some(site => !site.open), mark("market", "closed"), "closed"],
    [sites.some(site => site.fortified), mark("source", "fortified"), "fortified"],
    [sites.some(site => site.loss === 1), mark("cross", "hit"), "down"],
    [sites.some(site => site.loss && site.loss < 1), mark("source", "damaged"), "partly down"],
    [cuts.length, mark("cross", "cut"), "disrupted link"],
    [sites.some(site => site.short), { d: outline("market", 12, 6, 6), class: "short" }, "goes short"],
    [legs.some(leg => leg.kind === "flow" && leg.quantity && !leg.change), line(plain || (crowded ? "trunk" : "")), plain ? "flow as before" : "flow"],
    [has("stock"), line(`stock ${plain}`), "from emergency stock"],
    [has("lent"), line(`lent ${plain}`), "lent"],
    [has("return"), line(`return ${plain}`), "returns"],
    [has("outside"), line(`outside ${plain}`), "bought outside"],
    ...Object.entries(CHANGES).map(([change, words]) => [legs.some(leg => leg.change === change), line(change), words.toLowerCase()]),
  ];
  byId("legend").replaceChildren();
  for (const [, attributes, words] of keys.filter(key => key[0])) addKey(byId("legend"), "path", attributes, words);
}

// A leg bends where a straight one would run over other sites or hide another leg.
function curve(points, from, to, kind) {
  const [[x1, y1], [x2, y2]] = [points[from.index], points[to.index]];
  const skips = inLayers && !crowded && Math.abs(to.x - from.x) * (columns.size - 1) > 1.5 * (bounds[0][1] - bounds[0][0]);
  const bend = inLayers && x1 === x2 ? 0.25 : 0.1 * skips + 0.06 * (kind === "stock");
  return [[x1, y1], [(x1 + x2) / 2 + bend * (y2 - y1), (y1 + y2) / 2 - bend * (x2 - x1)], [x2, y2]];
}

// All scenarios share one scale of widths. A flow that is lost keeps the width that it had.
function drawLegs(points) {
  const widest = legs.length > 150 || frame.width < 500 ? 4 : 7;
  const isLast = leg => crowded && leg.to.shape === "market";
  const plain = isChanged() ? "same" : "";
  const drawn = legs.filter(leg => leg.quantity || leg.change);
  for (const leg of drawn.sort((a, b) => isLast(b) - isLast(a) || Boolean(a.change) - Boolean(b.change))) {
    const [[x1, y1], middle, [x2, y2]] = curve(points, leg.from, leg.to, leg.kind);
    if (Math.max(x1, x2) < 0 || Math.min(x1, x2) > frame.width || Math.max(y1, y2) < 0 || Math.min(y1, y2) > frame.height) continue;
    const isPicked = [leg.from, leg.to].includes(picked);
    add(drawing, "path", {
      d: `M${x1},${y1}Q${middle} ${x2},${y2}`,
      class: `leg ${leg.kind} ${isLast(leg) ? "faint" : crowded ? "trunk" : ""} ${leg.change || plain} ${isPicked ? "picked" : ""}`,
      style: isLast(leg) ? `--own: ${leg.from.colour}` : "",
      "stroke-width": (isLast(leg) ? 0.6 : 1) + widest * (leg.quantity || leg.before) / largestFlow,
    }, describeLeg(leg));
  }
  for (const { from, to, words } of cuts) {
    const [start, middle, end] = curve(points, from, to);
    const [x, y] = [0, 1].map(k => (start[k] + 2 * middle[k] + end[k]) / 4);
    if (!drawn.some(leg => leg.from === from && leg.to === to)) add(drawing, "path", { d: `M${start}Q${middle} ${end}`, class: "severed" }, words);
    add(drawing, "path", { d: outline("cross", x, y, 4.5), class: "site cut" }, words);
  }
}

const isMain = site => site.shape !== "market";
// What is most worth seeing is drawn last, and named first.
const rank = site => 8 * (site === picked) + 4 * (site.loss > 0) + 2 * (site.open && isMain(site)) + site.open;
const radius = site => Math.max(Math.min(
  isMain(site) && site.open ? 6 : 5,
  isMain(site) && fewMain ? 6 : spacing(site) * (inLayers ? 0.45 : 0.22 + 0.2 * isMain(site))
), site.loss ? 4 : 1.2);
// A market that goes short has a ring about it, or in a crowd, in its place.
const reach = site => radius(site) + (site.short && (isMain(site) || !crowded) ? 6 : 0);

function drawSites(shown, points) {
  for (const site of shown) {
    const state = site.loss === 1 ? "hit" : site.loss ? "damaged" : !site.open ? "closed" : site.fortified ? "fortified" : isMain(site) && crowded ? "main" : "";
    const colour = crowded && (isMain(site) ? site.colour : site.supplier?.colour);
    const d = outline(site.loss === 1 ? "cross" : site.shape, ...points[site.index], radius(site));
    if (site.short) add(drawing, "path", { d: outline("market", ...points[site.index], reach(site)), class: "short" }, describe(site));
    if (site.short && reach(site) === radius(site) && !site.loss) continue;
    add(drawing, "path", { d, class: `site ${state}`, style: colour ? `--own: ${colour}` : "" }, describe(site));
  }
  if (picked) add(drawing, "path", { d: outline("market", ...points[picked.index], 14), class: "ring" });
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
  const taken = shown.filter(isWanted).map(site => box(...points[site.index], 2 * reach(site), 2 * reach(site)));
  const isFree = ([left, top, right, bottom]) => left > 0 && top > 0 && right < frame.width && bottom < frame.height
    && !taken.some(other => left < other[2] && right > other[0] && top < other[3] && bottom > other[1]);
  for (const site of shown.filter(isWanted).reverse()) {
    const side = inLayers && ["left", "right"][bounds[0].indexOf(site.x)];
    const loss = site.loss && site.loss < 1 ? ` −${number(100 * site.loss)}%` : "";
    const room = side ? frame.margin - 22 : Math.min(180, frame.width / 3);
    const name = shortened(site.name, room - (side ? ruler.measureText(loss).width : 0)) + loss;
    const [[x, y], width, gap] = [points[site.index], ruler.measureText(name).width + 2, site === picked ? 16 : reach(site) + 3];
    const inside = Math.min(Math.max(x, width / 2 + 1), frame.width - width / 2 - 1);
    const around = { above: [inside, y - gap - 6], below: [inside, y + gap + 6], right: [x + gap + width / 2, y], left: [x - gap - width / 2, y] };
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
  byId("picked").textContent = picked ? describe(picked) : notFound ? `No site's name has “${notFound}” in it.` : "";
  byId("picked").hidden = !byId("picked").textContent;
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

const folded = text => text.normalize("NFD").replace(/\p{M}/gu, "").toLowerCase();

// Any part of a name will do, in any case and without its accents. The closest match is taken.
function find(text) {
  const wanted = folded(text.trim());
  const matches = wanted ? sites.filter(site => folded(site.name).includes(wanted)) : [];
  const tests = [name => name === text, name => folded(name) === wanted, name => folded(name).startsWith(wanted)];
  picked = tests.map(test => matches.find(site => test(site.name))).find(Boolean) ?? matches[0];
  notFound = !picked && text.trim();
  if (!picked) return;
  zoom(Math.max(Math.sqrt(sites.length / 30), view.zoom) / view.zoom);
  const [x, y] = place(picked);
  move(view.x + frame.width / 2 - x, view.y + frame.height / 2 - y);
}

function pick([x, y]) {
  const distances = sites.map(place).map(([a, b], k) => Math.hypot(a - x, b - y) - radius(sites[k]));
  const least = distances.reduce((a, b) => Math.min(a, b));
  notFound = false;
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

on(byId("scenario"), "change", show);
// On going back to a page, a browser restores the list's choice after the script has run, and tells nobody.
on(window, "pageshow", () => {
  show();
  find(byId("find").value);
});
on(document, "click", event => {
  const index = event.target.dataset?.scenario;
  if (index === undefined) return false;
  byId("scenario").selectedIndex = Number(index);
  show();
});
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
show();
fit(svg.clientWidth);
draw();
