// The override dialog. An override can be applied only as it was previewed.
"use strict";

const form = $("#override form"), fields = form.elements;
const dialog = { ending: null, previewed: null };

if (location.hash.startsWith("#token=")) {
  sessionStorage.token = decodeURIComponent(location.hash.slice(7));
  history.replaceState(null, "", location.origin + location.pathname);
}

function order() {
  if (dialog.ending) return { id: dialog.ending.id, cancel: true, by: fields.by.value };
  const given = ["action", "asset", "value", "for", "reason", "by"].filter((name) => !fields[name].disabled && fields[name].value.trim());
  return Object.fromEntries(given.map((name) => [name, fields[name].value.trim()]));
}

function say(...lines) {
  $("#preview").replaceChildren(...lines.map(([text, style]) => html("p", { class: style ?? "" }, text)));
}

function fitForm() {
  const action = fields.action.value, assets = page.site.actions[action];
  fill("#override [name=asset]", assets, (name) => html("option", {}, name));
  for (const [name, shown] of [["asset", action !== "shadow"], ["value", action === "on" || action === "target"]])
    fields[name].parentElement.hidden = fields[name].disabled = !shown;
  const unit = page.site.signals[`${fields.asset.value}/${action === "on" ? "rate" : "made"}`];
  fields.value.previousElementSibling.textContent = action === "on" ? "Rate" : "Amount";
  fields.value.placeholder = unit ? `with its unit, ${unit}${action === "on" ? "; or leave it to the plan" : ""}` : "";
  const stands = dialog.previewed === JSON.stringify(order());
  $("#apply").disabled = !dialog.ending && !stands;
  if (!stands) say();
}

async function openOverride(ending) {
  page.site = await api("site").catch(() => page.site);  // the site file may have been reloaded
  if (!page.site) return;
  Object.assign(dialog, { ending, previewed: null });
  $("#override-title").textContent = ending ? `End the override of ${ending.asset ?? "the site"}` : "Override";
  $("#order").hidden = $("#order").disabled = $("#ask").hidden = $("#ask").disabled = !!ending;
  for (const option of fields.action.options) option.disabled = option.value !== "shadow" && !page.site.actions[option.value].length;
  fields.by.value ||= sessionStorage.by ?? "";
  fields.token.value ||= sessionStorage.token ?? "";
  fitForm();
  $("#override").showModal();
}

function showPreview(preview, action) {
  const change = Math.abs(preview.extra_cost) < 0.005 ? "the same" : `${money(Math.abs(preview.extra_cost))} ${preview.extra_cost > 0 ? "more" : "less"}`;
  if (action === "shadow") return say([`Until ${when(preview.until)} nothing is sent, and the plant runs by itself. ehms cannot tell what that costs.`, "banner mild"]);
  say(
    [`Until ${when(preview.until)}. The plan costs ${change}: ${money(preview.cost_after)} instead of ${money(preview.cost_before)}.`],
    [`Its peak is ${figure(preview.peak_kw_after)} kW instead of ${figure(preview.peak_kw_before)} kW.`],
    ...(preview.held ? [[`It has no effect for as long as this lasts: ${preview.held}.`, "banner"]] : []),
    ...preview.new_shortfalls.slice(0, 5).map((missed) => [`It would miss ${missed.text}`, "banner"]),
    [preview.new_shortfalls.length ? "What is missed is not in the cost." : "Nothing more is missed."],
    ...(preview.beyond_plan ? [["It lasts beyond the plan; what it does then is not counted.", "banner mild"]] : []));
}

form.oninput = fitForm;
form.onsubmit = async (event) => {
  event.preventDefault();
  const applies = event.submitter.value === "apply", asked = order(), body = JSON.stringify(asked);
  const headers = { "Content-Type": "application/json", Authorization: `Bearer ${fields.token.value}` };
  Object.assign(sessionStorage, { by: fields.by.value, token: fields.token.value });
  say([applies ? "Applying…" : "Planning with it and without it…"]);
  try {
    const answer = await api(applies ? "overrides" : "overrides/preview", { method: "POST", headers, body });
    if (applies) return $("#override").close();
    dialog.previewed = body;
    showPreview(answer, asked.action);
  } catch (error) {
    // An operator must be able to stop a machine also when no plan can be found.
    if (!applies && error.status === 409) dialog.previewed = body;
    say([error.status ? error.message : "No connection to the service. See the list of overrides before you try again.", "banner"]);
  }
  if (dialog.previewed === body) body === JSON.stringify(order()) ? ($("#apply").disabled = false) : fitForm();
};
$("#open-override").onclick = () => openOverride(null);
$("#dismiss").onclick = () => $("#override").close();
