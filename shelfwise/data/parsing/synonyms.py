"""The headings that exports use, without case, accents, spaces or punctuation. The earliest in a list wins."""

from collections.abc import Sequence

_ID_ENDINGS = ("", "id", "no", "nr", "nbr", "num", "number", "code", "key", "name")


def _identifiers(*stems: str, endings: Sequence[str] = _ID_ENDINGS) -> list[str]:
    return [stem + ending for ending in endings for stem in stems]


def _words(text: str) -> list[str]:
    return text.split()


SYNONYMS = {
    "date": _words(
        "date salesdate saledate businessdate transactiondate invoicedate orderdate inspectiondate auditdate "
        "datetime timestamp dt ds datum fecha weekstart weekending day period week month time"
    ),
    "time": _words("time timeofday saletime transactiontime hour"),
    "store": _identifiers("store", "shop", "branch", "outlet", "location", "site", "filiale", "tienda", "magasin"),
    "product": _identifiers(
        "product", "sku", "item", "article", "upc", "ean", "gtin", "plu", "barcode", "series", "artikel", "producto"
    )
    + _words("stockcode uniqueid"),
    "units": _words(
        "units unitssold unitsales salesunits quantity qty quantitysold qtysold soldqty salesqty salesquantity "
        "sold demand menge cantidad quantite volume sales"
    ),
    "tickets": _words("tickets producttickets ticketswithproduct itemtickets baskets"),
    "store_tickets": _words(
        "storetickets totaltickets alltickets storetransactions totaltransactions transactions traffic footfall"
    ),
    "ticket": _identifiers("ticket", "receipt", "transaction", "invoice", "basket", "order", endings=_ID_ENDINGS[1:-1])
    + _words("ticket receipt transaction invoice"),
    "price": _words("price unitprice sellprice sellingprice saleprice retailprice shelfprice preis precio prix"),
    "holiday": _words("holiday isholiday holidayflag"),
    "open": ["open"],
    "listed": ["listed"],
    "stock": _words("stock openingstock stockatopening onhand inventory"),
    "customers": _words("customers customercount shoppers visitors"),
    "out_of_stock": _words("outofstock oos isoos stockout empty shelfempty foundempty"),
    "in_stock": _words("instock available onshelf"),
    "zeros": _words("zeros z zerorun zeroperiods consecutivezeros"),
}

# Columns that models know by these names. A user can give another heading such a name, but none is guessed here.
NAMED_COLUMNS = ("received", "promotion", "category")

# Tried only for a role that none of those fills, so that they never take a column from its first meaning
FALLBACKS = {
    "date": _words(
        "transdate trandate txndate trxdate postingdate transactiondt "
        "transactiontimestamp transactiondatetime createdat createddate dateorder "
        "dateordered billingdate documentdate voucherdate vchdate receiptdate purchasedate dateofsale soldat "
        "weekenddate weekendingdate weekstartdate weekcommencing weekbeginning budat fkdat buchungsdatum belegdatum "
        "verkaufsdatum rechnungsdatum datedevente datevente fechaventa fechadeventa data datavendita datavenda "
        "datadavenda datasprzedazy verkoopdatum dato yearweek yearwk isoweek calendarweek fiscalweek weekno "
        "weeknumber weeknum weeknr wk kw kalenderwoche woche semaine semana settimana tydzien yearmonth monat mois "
        "mes mese maand tag jour dia giorno dag d"
    ),
    "time": _words("uhrzeit zeit heure hora ora tijd godzina transtime"),
    "store": _identifiers(
        "plant", "warehouse", "werk", "sucursal", "loja", "negozio", "winkel", "sklep", "butik", "butikk"
    )
    + _words(
        "werks filialnr filialnummer markt laden standort boutique pointdevente codemagasin pointofsale "
        "poslocationname codigotienda puntodeventa puntovendita filial filiaal vestiging godown"
    ),
    "product": _identifiers(
        "material", "produkt", "produit", "prodotto", "articolo", "articulo", "produto", "artigo", "towar"
    )
    + _words(
        "matnr artikelnummer artnr artikelbezeichnung codearticle codeproduit codigoproducto codigoarticulo "
        "codicearticolo codiceprodotto codigoproduto nazwatowaru vare varenummer stockitem productvariantsku "
        "variantsku producttitle productvariant itemdescription productdescription orderlinesproduct "
        "orderlinesproductname invoicelinesproduct"
    ),
    "units": _words(
        "stockqty netquantity netitemssold itemssold billedqty billedquantity orderedquantity quantityordered "
        "qtyordered orderquantity orderqty productquantity itemquantity itemqty productuomqty orderlinesquantity "
        "invoicelinesquantity qtyinunitofentry qtyinunofentry unitsmoved move itemcntday pieces pcs anzahl stuck "
        "stueck stuckzahl absatz verkaufsmenge qte quantitevendue unidades unidadesvendidas cantidadvendida quantita "
        "qta pezzi quantidade qtd qtde aantal ilosc antal antall y"
    ),
    "ticket": _identifiers("vch", "voucher", "bill", "bon", "beleg", endings=("no", "nr", "number", "nummer"))
    + _words("orderref orderreference kassenbon numeroticket numticket scontrino paragon"),
    "price": _words(
        "lineitemprice priceunit orderlinesunitprice rate einzelpreis prixunitaire preciounitario prezzo preco prijs "
        "cena"
    ),
}

# An export that has all the first headings uses the others, whatever else its columns suggest.
EXPORTS = {
    "Shopify": (
        {"name", "createdat", "lineitemquantity", "lineitemname"},
        {
            "date": "createdat",
            "ticket": "name",
            "product": "lineitemname",
            "units": "lineitemquantity",
            "price": "lineitemprice",
        },
    ),
    "Dominick's": ({"move", "qty"}, {"units": "move"}),  # its QTY is the size of a bundle
    "Favorita": ({"storenbr", "family", "sales"}, {"product": "family"}),
    "Ta Feng": ({"transactiondt", "customerid", "amount", "asset"}, {"units": "amount", "ticket": "customerid"}),
}
CUSTOMERS = _identifiers("customer", "household", "member", "client", "kunde", "cliente", "user")

# Whole headings, of the stock that a store has and of what is on its way
_STOCK = "(stock|inventory|inv|onhand|soh|qoh|(lager)?bestand|existencias?|inventario|giacenza|estoque|voorraad)"
_MEASURE = "(qty|quantity|units?|level|count|balance|total)*"
_WHEN = "(at)?(opening|closing|open|close|beginning|begin|starting|start|ending|end|eod|bod|current|book|system)?"
ON_HAND = (
    f"{_WHEN}(ofday)?{_MEASURE}(in(?=stock))?{_STOCK}+{_MEASURE}{_WHEN}(ofday)?|(opening|closing)(qty|quantity|balance)"
)
ON_ORDER = (
    f"{_MEASURE}(stock)?(onorder|incoming|inbound|(in)?transit|due(in)?|ordered|open(po|purchaseorder|order)s?|onpo|"
    f"pipeline|expected|toreceive|bestellt|encommande)(stock)?{_MEASURE}"
)
PRICE = "price|cost|rate|preis|prix|precio|prezzo|preco|prijs|cena|each|mrp"

# Parts of a heading that suggest what an unknown column holds, or rule that out
HINTS = {
    "product": "item|produ[ckit]|prodott|arti[ckg]|sku|part(?!y|ner|ic)|material|goods|descri|bezeich|design|libell",
    "store": "store|shop|branch|outlet|locat|site|plant|warehouse|depot|market|city|town|filia|magas|tiend|negoz",
    "units": "qt[yeda]|quant|cant|menge|anzahl|piece|pcs|units|count(?!ry|y|er)|sold",
}
NO_KEY = (
    "custom|client|member|cashier|clerk|staff|employee|user|pay|tender|card|currenc|status|gender|type|method|channel|"
    "till|register|terminal|shift|time|hour|day|week|month|year|date|note|comment|promo|discount|tax|vat|uom|weather|"
    "event|source"
)
NO_COUNT = (
    f"{NO_KEY}|line|pos|seq|price|total|value|amount|revenue|cost|margin|profit|temp|rain|flag|stock|"
    "(id|no|nr|code|number)$"
)
