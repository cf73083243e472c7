// Making elements and labels. Text from the data is only ever added as text, never as markup.

const byId = (id) => document.getElementById(id);

function filled(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const html = (tag, attributes = {}, ...children) => filled(document.createElement(tag), attributes, children);

const svg = (tag, attributes = {}, ...children) =>
  filled(document.createElementNS(byId("map").namespaceURI, tag), attributes, children);

const keyItem = (look, words) => html("span", {}, html("i", { class: look }), words);

const clamp = (value, low, high) => Math.min(Math.max(value, low), high);

const MINUTE = 60000;

function clock(time) {
  const text = new Date(time).toISOString();
  return text.slice(11, time % MINUTE ? 19 : 16);
}

function lead(time, issued) {
  const minutes = Number(((time - issued) / MINUTE).toFixed(1));
  return `${minutes < 0 ? "−" : "+"}${Math.abs(minutes)} min`;
}
