// Polls the API, and fills the page.
"use strict";

const $ = (selector) => document.querySelector(selector);
const EVERY = 1500, TIMEOUT = 6000, REDRAW = 15000;
const FALLBACK_LEVELS = {
  shadow: "shadow mode: nothing is sent",
  fresh_plan: "in control, on a fresh plan",
  last_good_plan: "on the last good plan",
  safe_state: "no plan; assets are in their safe state",
  handed_back: "the plant is under local control",
};
const page = { site: null, pastPlan: null, heard: null, drawn: { key: null, at: 0 }, chart: new Chart($("#chart")) };

async function api(path, options = { signal: AbortSignal.timeout(TIMEOUT) }) {
  // The URL is relative to the page, so that a proxy may serve it under any path. It omits any password.
  const answer = await fetch(new URL(`api/${path}`, location.origin + location.pathname), options);
  const body = await answer.json();
  if (!answer.ok) throw Object.assign(new Error(body.detail), { status: answer.status });
  return body;
}

const money = (amount) => `${amount.toLocaleString("en-US", { minimumFractionDigits: 2, maximumFractionDigits: 2 })} ${page.site.currency}`;
const clockOf = (time) => wallClock(page.site.timezone, Date.parse(time) / 1000);
const when = (time) => `${clockOf(time).weekday} ${clockOf(time).time}`;

function tile(id, value, detail, bad = false) {
  $(`#${id} strong`).textContent = value;
  $(`#${id} p`).textContent = detail;
  $(`#${id}`).classList.toggle("bad", bad);
}

// Redraws only on a change, so that the keyboard's focus stays and a screen reader does not repeat itself.
function fill(selector, items, row) {
  const node = $(selector), key = JSON.stringify(items);
  if (node.shown !== key) node.replaceChildren(...items.map(row));
  node.shown = key;
}

function showStatus(status) {
  const count = status.alarms.length, kw = status.signals["grid/power"], clock = clockOf(status.time);
  $("#name").textContent = status.site;
  document.title = `${count ? `(${count}) ` : ""}${status.site} · ehms`;
  $("#clock").textContent = `${clock.date} ${clock.time}, ${page.site.timezone}`;
  const verdict = !status.healthy ? "Stalled" : count ? `${count} alarm${count > 1 ? "s" : ""}` : "Healthy";
  tile("health", verdict, FALLBACK_LEVELS[status.ladder], verdict !== "Healthy");
  tile("power", kw == null ? "unknown" : `${figure(kw)} kW`, status.peak_kw ? `month's peak ${figure(status.peak_kw)} kW` : "", kw == null);
  $("#agenda h2").textContent = status.mode === "shadow" ? "Now and next, if ehms were in control" : "Now and next";
  fill("#alarms", status.alarms, (alarm) => html("li", {}, html("strong", {}, `Since ${when(alarm.since)}: `), alarm.message));
  fill("#overrides", status.overrides, (override) => {
    const end = html("button", {}, "End it");
    end.onclick = () => openOverride(override);
    const what = `${override.asset ?? "The site"}: ${override.action.replaceAll("_", " ")}${override.value == null ? "" : ` ${figure(override.value)}`}`;
    return html("li", {}, html("strong", {}, what), ` until ${when(override.until)}, by ${override.by}${override.reason ? ` (${override.reason})` : ""} `, end);
  });
}

function showBoard(board) {
  $("#cost h2").textContent = `Plan ${board.plan}, for ${figure(Math.round(board.hours))} h`;
  const parts = Object.entries(board.breakdown).filter(([, amount]) => Math.abs(amount) >= 0.005);
  tile("cost", money(board.cost), parts.map(([name, amount]) => `${name} ${figure(amount)}`).join(", "));
  const missed = [...board.shortfalls.map(({ text }) => ["Will miss ", text]), ...board.explanations.map(({ name, text }) => [`Why ${name}: `, text])];
  fill("#shortfalls", missed, ([lead, text]) => html("li", {}, html("strong", {}, lead), text));
  $("#agenda").hidden = page.pastPlan != null;
  fill("#agenda tbody", board.agenda, (entry) =>
    html("tr", { class: entry.trouble ? "imposed" : "" }, html("th", { scope: "row" }, ...breakable(entry.asset)),
      html("td", {}, entry.now, html("small", {}, entry.why)),
      html("td", {}, entry.next ?? "no change", html("small", {}, entry.next_at ? when(entry.next_at) : ""))));
  $("#orders").hidden = !board.orders.length;
  fill("#orders tbody", board.orders, orderRow);
  page.chart.show(board.chart);
}

function orderRow(order) {
  const dated = (time) => (time ? `${clockOf(time).date} ${clockOf(time).time}` : "–");
  const made = order.amount == null ? "" : `${figure(order.made)} of ${figure(order.amount)} ${order.unit}`;
  const note = order.beyond_plan && order.finish ? `${order.verdict}; estimated, as it lies beyond the plan` : order.verdict;
  return html("tr", { class: order.late_minutes ? "imposed" : "" }, html("th", { scope: "row" }, order.id),
    ...[order.asset, made, `${order.priority}`, dated(order.due)].map((text) => html("td", {}, text)),
    html("td", {}, dated(order.finish), html("small", {}, note)));
}

// A long name wraps after an underscore, not inside a word.
const breakable = (name) => name.split(/(?<=_)/).flatMap((part) => [part, html("wbr", {})]);

function showSavings(savings) {
  if (savings.saving == null) return tile("savings", "–", savings.pending ? "being worked out" : "shown after the first hour");
  const share = savings.baseline_cost ? `${figure(Math.round((1000 * savings.saving) / Math.abs(savings.baseline_cost)) / 10)} % ` : "";
  tile("savings", money(savings.saving), `${share}against price-blind, over ${figure(savings.hours)} h from ${clockOf(savings.start).day} ${clockOf(savings.start).month}`);
}

async function refresh() {
  const status = await api("status");
  if (!page.site || $("#main").classList.contains("stale")) page.site = await api("site");
  showStatus(status);
  page.heard = status.time;
  const past = page.pastPlan, key = JSON.stringify([past ?? status.plan, status.alarms, status.overrides, status.shed]);
  // A stalled service, or one without its history, still has a status to show.
  const unlessRefused = (show) => (error) => (error.status ? show(error.message) : Promise.reject(error));
  if (status.healthy && status.plan != null && (key !== page.drawn.key || Date.now() - page.drawn.at > REDRAW)) {
    page.drawn = { key, at: Date.now() };
    await api(past ? `board?plan=${past}` : "board", { signal: AbortSignal.timeout(6 * TIMEOUT) })
      .then((board) => past === page.pastPlan && showBoard(board), unlessRefused((cause) => tile("cost", "–", cause, true)));
  }
  showSavings(await api("savings"));
}

async function poll() {
  let lost = null;
  try {
    await refresh();
  } catch (error) {
    const since = page.heard ? ` What is shown is from ${when(page.heard)}.` : "";
    lost = `${error.status ? `The service answers: ${error.message}.` : "No connection to the service."}${since} Trying again.`;
    page.drawn.key = null;
  }
  if ($("#lost").textContent !== (lost ?? "")) $("#lost").textContent = lost ?? "";
  $("#lost").hidden = !lost;
  $("#main").classList.toggle("stale", !!lost);
  if (lost) tile("health", "Unknown", "no word from the service", true);
  setTimeout(poll, EVERY);
}

function showPlan(cycle) {
  page.pastPlan = cycle?.id ?? null;
  $("#past").hidden = !cycle;
  if (cycle) $("#past span").textContent = `This is plan ${cycle.id} of ${clockOf(cycle.time).date} ${clockOf(cycle.time).time}, beside what was measured.`;
  $("#plans").close();
  refresh().catch(() => {});  // the next poll reports it
}

async function listPlans() {
  const until = $("#plans-until").value;
  try {
    fill("#plans ul", await api(`plans${until ? `?until=${encodeURIComponent(until)}` : ""}`), (cycle) => {
      const clock = clockOf(cycle.time), about = cycle.error ? `no plan: ${cycle.error}` : cycle.reasons.join(", ");
      const button = html("button", {}, `${cycle.id} · ${clock.date} ${clock.time} `, html("small", {}, about));
      Object.assign(button, { disabled: !!cycle.error, onclick: () => showPlan(cycle) });
      return html("li", {}, button);
    });
  } catch (error) {
    fill("#plans ul", [error.message], (cause) => html("li", { class: "banner" }, cause));
  }
}

$("#open-plans").onclick = () => listPlans().then(() => $("#plans").showModal());
$("#plans-until").onchange = listPlans;
$("#to-live").onclick = () => showPlan(null);
poll();
