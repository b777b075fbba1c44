"use strict";
const BATCH = 120; // cards that are made at a time
const SMALL_SIDE = 100; // such a picture is enlarged pixel by pixel
const byId = (id) => document.getElementById(id);
const { key, groups, entries } = JSON.parse(byId("data").textContent);
const [cards, large] = [byId("cards"), byId("large")];
const selected = new Set();
let decisions = remembered();
let isSaved = true;
let shown = []; // the entries that pass the filters, in order
let current = 0; // a place in `shown`

function remembered() {
  try {
    return new Map(JSON.parse(localStorage.getItem(`vbd-${key}`)));
  } catch {
    return new Map();
  }
}

function decide(some, decision) {
  for (const { cell } of some) decision ? decisions.set(cell, decision) : decisions.delete(cell);
  try {
    localStorage.setItem(`vbd-${key}`, JSON.stringify([...decisions]));
    isSaved = true;
  } catch {
    isSaved = false;
  }
  refresh();
}

function cardAt(place) {
  const entry = shown[place];
  const card = byId("card").content.firstElementChild.cloneNode(true);
  card.dataset.place = place;
  if (entry.picture) {
    const [uri, width, height, outline] = entry.picture;
    const svg = card.querySelector("svg");
    svg.setAttribute("viewBox", `0 0 ${width} ${height}`);
    svg.classList.toggle("small", Math.max(width, height) < SMALL_SIDE);
    svg.querySelector("image").setAttribute("href", uri);
    svg.querySelector("path").setAttribute("d", outline);
  }
  const verdict = entry.flagged ? `Flagged by ${entry.groups[0]}` : "Passed";
  const facts = [verdict, entry.score?.toFixed(3), entry.label, entry.remark];
  card.querySelector(".facts").textContent = facts.filter(Boolean).join(" · ");
  card.querySelector(".name").textContent = entry.name;
  return card;
}

function refresh() {
  for (const card of document.querySelectorAll("article")) {
    const entry = shown[card.dataset.place];
    const decision = decisions.get(entry.cell) ?? "";
    if (card.dataset.decision !== decision) {
      card.dataset.decision = decision;
      for (const button of card.querySelectorAll("button")) {
        button.setAttribute("aria-pressed", button.dataset.decide === decision);
      }
    }
    card.querySelector("input").checked = selected.has(entry);
  }
  const decided = entries.filter(({ cell }) => decisions.has(cell)).length;
  const counts = { shown: shown.length, selected: selected.size, decided };
  const words = Object.entries(counts).map(([what, count]) => `${count.toLocaleString("en")} ${what}`);
  const warning = isSaved ? "" : ". This browser will not remember them: download before you leave";
  byId("status").textContent = words.join(", ") + warning;
  byId("many").hidden = !selected.size;
  byId("all").textContent = selected.size ? "Select none" : "Select all";
  const rest = shown.length - cards.children.length;
  byId("more").textContent = rest ? `${rest.toLocaleString("en")} more` : shown.length ? "" : "No images.";
}

function extend(upTo) {
  for (let place = cards.children.length; place < Math.min(upTo, shown.length); place++) {
    cards.append(cardAt(place));
  }
  refresh();
}

function filter() {
  const [group, label, order] = ["group", "label", "order"].map((id) => byId(id).value);
  const orders = {
    high: (a, b) => (b.score ?? -1) - (a.score ?? -1),
    low: (a, b) => (a.score ?? 2) - (b.score ?? 2),
    name: (a, b) => (a.name > b.name) - (a.name < b.name),
  };
  shown = entries.filter((e) => (!group || e.groups.includes(group)) && (!label || e.label === label));
  shown.sort(orders[order]);
  selected.clear();
  current = 0;
  cards.replaceChildren();
  byId("enlarged").replaceChildren();
  extend(BATCH);
}

function goTo(place) {
  if (!shown.length) return;
  current = Math.max(0, Math.min(place, shown.length - 1));
  if (large.open) byId("enlarged").replaceChildren(cardAt(current));
  extend(current + 1);
  (large.open ? byId("enlarged").firstChild : cards.children[current]).focus();
}

function enlarge() {
  large.showModal();
  goTo(current);
}

function select(place, asRun) {
  const wanted = !selected.has(shown[place]);
  const [first, last] = [asRun ? current : place, place].sort((a, b) => a - b);
  for (const entry of shown.slice(first, last + 1)) selected[wanted ? "add" : "delete"](entry);
  refresh();
}

function decideSelected(decision) {
  const some = [...selected];
  selected.clear();
  decide(some, decision);
}

function download() {
  const decided = entries.filter(({ cell }) => decisions.has(cell));
  const rows = decided.map(({ cell }) => `${cell},${decisions.get(cell)}\r\n`);
  // Without the mark, a spreadsheet would not take it for UTF-8.
  const file = new Blob(["\ufeffpath,decision\r\n", ...rows], { type: "text/csv" });
  const link = document.createElement("a");
  Object.assign(link, { href: URL.createObjectURL(file), download: "decisions.csv" }).click();
}

document.addEventListener("click", ({ target, shiftKey }) => {
  const card = target.closest("article");
  const { decide: decision, step } = target.dataset;
  if (step) goTo(current + Number(step));
  if (!card) return decision === undefined || decideSelected(decision);
  const place = Number(card.dataset.place);
  if (target.matches("input")) select(place, shiftKey);
  current = place;
  if (decision) decide([shown[place]], decision === card.dataset.decision ? "" : decision);
  if (target.closest("svg") && !large.open) enlarge();
});

document.addEventListener("keydown", (event) => {
  const { target } = event;
  if (event.ctrlKey || event.metaKey || event.altKey || target.matches("select") || !shown.length) return;
  const card = target.closest("article");
  if (card) current = Number(card.dataset.place);
  const across = large.open ? 1 : getComputedStyle(cards).gridTemplateColumns.split(" ").length;
  const step = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -across, ArrowDown: across }[event.key];
  const decision = { k: "keep", d: "drop", u: "" }[event.key.toLowerCase()];
  if (step) {
    goTo(card || large.open ? current + step : current);
  } else if (decision !== undefined && selected.size && !large.open) {
    decideSelected(decision);
  } else if (decision !== undefined && (card || large.open)) {
    decide([shown[current]], decision);
    if (decision) goTo(current + 1);
  } else if (target === card && event.key === "Enter") {
    large.open ? large.close() : enlarge();
  } else if (target === card && event.key === " ") {
    select(current, false);
  } else {
    return;
  }
  event.preventDefault();
});

for (const [name, title] of groups) {
  const count = entries.filter((entry) => entry.groups.includes(name)).length;
  if (count) byId("group").add(new Option(`${title} (${count.toLocaleString("en")})`, name));
}
for (const label of [...new Set(entries.map((entry) => entry.label))].filter(Boolean).sort()) {
  byId("label").add(new Option(label, label));
}
for (const id of ["group", "label", "order"]) byId(id).onchange = filter;
byId("all").onclick = () => {
  selected.size ? selected.clear() : shown.forEach((entry) => selected.add(entry));
  refresh();
};
byId("download").onclick = download;
byId("close").onclick = () => large.close();
large.onclose = () => goTo(current);
window.onstorage = () => { // another tab has decided
  decisions = remembered();
  refresh();
};
const nearTheEnd = new IntersectionObserver(([{ isIntersecting }]) => {
  if (isIntersecting) extend(cards.children.length + BATCH);
}, { rootMargin: "600px" });
nearTheEnd.observe(byId("more"));
filter();
