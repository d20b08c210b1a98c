"use strict";
// The scenario that is chosen: its state, which the map draws, and its story in words and charts.
// Names reach the page through textContent and value only, so they stay text.
const byId = id => document.getElementById(id);
const data = JSON.parse(byId("data").textContent);
const sites = data.sites.map(([name, roles, shape, open, fortified, x, y], index) => (
  { name, roles, shape, open, fortified, x, y, index }
));
const legs = data.legs.map(([from, to, kind, before]) => ({ from: sites[from], to: sites[to], kind, before }));
const largestFlow = [...legs.map(leg => leg.before), ...data.scenarios.flatMap(each => each.changes.map(change => change[1]))]
  .reduce((a, b) => Math.max(a, b), 1e-9);
const CHANGES = { lost: "Lost", new: "New", reduced: "Reduced", raised: "Raised", moved: "Moved in time" };
const KINDS = { stock: " from emergency stock", lent: ", lent", return: ", returned" };
const LISTED = 8;
let cuts = [];

const number = value => value.toLocaleString("en", value < 99.95 ? { maximumSignificantDigits: 3 } : { maximumFractionDigits: 0 });
const isChanged = () => legs.some(leg => leg.change);

function add(parent, tag, attributes = {}, text = "") {
  const element = parent.appendChild(document.createElementNS("http://www.w3.org/2000/svg", tag));
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, value);
  if (text) (tag === "text" ? element : add(element, "title")).textContent = text;
  return element;
}

const write = (parent, tag, textContent = "") => Object.assign(parent.appendChild(document.createElement(tag)), { textContent });

function addKey(parent, tag, attributes, words) {
  const key = Object.assign(write(parent, "span"), { className: "key" });
  add(add(key, "svg"), tag, attributes);
  key.append(words);
}

const unfolded = (lines, most) => lines.length > most + 1 ? most : lines.length;

// The first lines, and the rest folded away.
function writeList(parent, heading, lines, most = LISTED) {
  parent.replaceChildren();
  if (!lines.length) return;
  if (heading) write(parent, "h3", heading);
  const first = unfolded(lines, most);
  let list = write(parent, "ul");
  for (const [k, line] of lines.entries()) {
    if (k === first) {
      const fold = write(parent, "details");
      write(fold, "summary", `${number(lines.length - first)} more`);
      list = write(fold, "ul");
    }
    write(list, "li", line);
  }
}

function describeLeg({ from, to, kind, quantity, before, change, when }) {
  const name = `${from.name} → ${to.name}${KINDS[kind] ?? ""}`;
  const figures = { lost: `was ${number(before)}`, new: number(quantity), moved: `still ${number(quantity)}` };
  if (!change) return `${name}: ${number(quantity)}`;
  return `${CHANGES[change]}: ${name}, ${figures[change] ?? `from ${number(before)} to ${number(quantity)}`}${when && `; it differs${when}`}`;
}

// Each chart keeps its axes, which hold for all scenarios, and takes this one's lines and outages.
function drawCourse(charts) {
  for (const [k, frame] of [...byId("course").children].entries()) {
    frame.hidden = !charts[k];
    if (frame.hidden) continue;
    const [[lines, bands], plot, caption] = [charts[k], frame.querySelector(".plot svg"), frame.querySelector("figcaption")];
    for (const old of frame.querySelectorAll(".key, rect, polyline")) old.remove();
    for (const [start, end] of bands) add(plot, "rect", { x: start, width: end - start, height: 100 });
    for (const [series, [name, points]] of lines.entries()) {
      add(plot, "polyline", { class: `series${series}`, points });
      if (name) addKey(caption, "polyline", { class: `series${series}`, points: "0,6 24,6" }, name);
    }
    if (bands.length) addKey(caption, "rect", { width: 24, height: 12 }, "outage");
  }
}

function tell(scenario) {
  byId("facts").textContent = scenario.facts;
  writeList(byId("failed"), "", scenario.failures.map(([, , words]) => `${words}.`), 4);
  const isBaseline = scenario.name === data.baseline;
  if (scenario.short) {
    const short = scenario.short.map(([site, words]) => `${sites[site].name} ${words}`);
    writeList(byId("short"), "Markets that go short", short.length || isBaseline ? short : ["None"]);
  }
  const order = Object.keys(CHANGES);
  const size = leg => Math.abs(leg.quantity - leg.before);
  const changed = legs.filter(leg => leg.change).sort((a, b) => size(b) - size(a));
  // The largest changes stay in view, with those of one kind together.
  const byKind = some => some.sort((a, b) => order.indexOf(a.change) - order.indexOf(b.change)).map(describeLeg);
  const first = unfolded(changed, LISTED);
  const lines = [...byKind(changed.slice(0, first)), ...byKind(changed.slice(first))];
  writeList(byId("changes"), `Flows that differ from “${data.baseline}”`, lines.length || isBaseline ? lines : ["None"]);
  drawCourse(scenario.charts);
}

function choose() {
  const scenario = data.scenarios[byId("scenario").selectedIndex];
  for (const site of sites) Object.assign(site, { received: 0, sent: 0, supplier: undefined, largest: 0, loss: 0, failures: [], short: "" });
  for (const leg of legs) Object.assign(leg, { quantity: leg.before, change: "", when: "" });
  for (const [leg, quantity, change, when] of scenario.changes) Object.assign(legs[leg], { quantity, change, when });
  for (const [site, words] of scenario.short ?? []) sites[site].short = words;
  cuts = [];
  for (const [ends, loss, words] of scenario.failures) {
    const [from, to] = ends.map(index => sites[index]);
    if (to) cuts.push({ from, to, words });
    else Object.assign(from, { loss: Math.max(from.loss, loss), failures: [...from.failures, words] });
  }
  for (const { from, to, quantity } of legs) {
    from.sent += quantity;
    to.received += quantity;
    if (quantity > to.largest) Object.assign(to, { largest: quantity, supplier: from });
  }
  tell(scenario);
}
